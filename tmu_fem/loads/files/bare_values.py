"""Read values without times: all that a file holds, line by line, or one of its columns.

No time gives away a value that was skipped or taken in by mistake, so the layout must be regular.
"""

import itertools
import re
from collections.abc import Iterable, Iterator

import numpy as np

from tmu_fem.loads.files import blocks, rows, spectra, text
from tmu_fem.loads.files.lines import Lines
from tmu_fem.loads.files.rows import Column, Row
from tmu_fem.runtime.checks import Array

# Steps count as equal if they are this close: times are often printed with few digits.
EVEN = 0.05
# A column that rises unevenly over so many rows holds times; by chance, 1 in 8! does.
_RISING_ROWS = 8
# The delimiter is detected on so many lines at the end, where there are no titles.
_SAMPLE_LINES = 200

_NO_VALUE = re.compile(r"(?i)[-+]?(?:nan|n/?a|inf\w*|null|none|#\S+|\*{4,}|[-?])")
_TOTAL = re.compile(r"(?i)(?:(?:grand |sub)?totals?|sum|summe|mean|average|max|min):?")
_WORD = re.compile(r"[^\W\d]{3}")
_SURE_DECIMAL_COMMA = re.compile(r"-0,\d|,0\d")  # no whole number is written -0 or 05


def read(
    lines: Lines, dt: float, column: Column | None, delimiter: str | None, decimal: str | None
) -> Array:
    """Return the values of one column, or else of all the lines."""
    separator = delimiter or _detect_delimiter(lines, column, decimal)

    def fields_of(line: str) -> list[str]:
        return rows.split(_content(line), separator)

    def as_rows(numbered: Iterable[tuple[int, str]]) -> Iterator[Row]:
        return (Row(i, fields_of(line)) for i, line in numbered)

    first = next((row for row in as_rows(lines.forwards()) if not _is_title(row, column)), None)
    if first is None:
        raise ValueError("no line holds values only; in a table, choose one with columns=")
    headers = rows.headers_above(lines, first, separator)
    names = [header for header in headers if header]
    if column is None:
        spectra.refuse_columns(names, 0)
    place = 0 if column is None else rows.column_number(column, headers, first)
    above = rows.lines_above(lines, first)
    if above and above[0][1].strip() == '""':  # an empty cell, as CSV writes it
        rows.check_number(above[0][0], "", "value")
    last = next(row for row in as_rows(lines.backwards()) if row.fields)
    _check_ends(list(as_rows(above)), first, last, place)
    layout = _Layout()

    def batches() -> Iterator[blocks.Fields]:
        nonlocal layout
        layout, texts = _Layout(), lines.blocks(first.line, cut_lines=column is None)
        for block in blocks.split(texts, separator, fields_of):
            layout.see(block)
            yield block.fields(None if column is None else [place])

    numbers = blocks.Numbers(batches, decimal, separator)
    values = numbers.values()
    if len(values) < 2:
        raise ValueError(f"line {first.line} is the only sample; a record needs two")
    rows.check_last_number(numbers.last, lines)

    if column is None or separator in ", ":
        layout.check_widths(last_may_be_short=column is None)
    if column is not None or layout.width == 1:
        if last.line - first.line >= layout.rows:
            _check_no_gap(lines, first.line, last.line)
    elif len(values) == layout.width * layout.rows and layout.rows > 1:
        _check_no_table(values.reshape(layout.rows, -1), dt, names[0] if names else [])
    return values


class _Layout:
    """The number of rows and their widths. A long line may come in several blocks."""

    def __init__(self) -> None:
        self.rows = 0
        self._first: tuple[int, int] | None = None  # a line and its width
        self._odd: tuple[int, int] | None = None
        self._last = (0, 0)

    @property
    def width(self) -> int:
        return (self._first or self._last)[1]

    def see(self, block: blocks.Block) -> None:
        lines, widths = block.lines, block.widths.copy()
        if lines[0] == self._last[0]:
            widths[0] += self._last[1]
        elif self.rows:
            lines, widths = np.append(self._last[0], lines), np.append(self._last[1], widths)
        self.rows += len(lines) - bool(self.rows)
        if len(lines) > 1:
            self._first = self._first or (lines[0], widths[0])
            for i in np.flatnonzero(widths[:-1] != self.width)[:1]:
                self._odd = self._odd or (lines[i], widths[i])
        self._last = lines[-1], widths[-1]

    def check_widths(self, last_may_be_short: bool) -> None:
        line, width = self._odd or self._last
        short_end = last_may_be_short and not self._odd and width < self.width
        if self._first and width != self.width and not short_end:
            raise ValueError(
                f"line {line} has {width} fields, and line {self._first[0]} has "
                f"{self.width}; a missing or a stray value would shift all later times"
            )


def _content(line: str) -> str:
    return "" if rows.END_MARK.match(line) else rows.content(line)


def _detect_delimiter(lines: Lines, column: Column | None, decimal: str | None) -> str:
    contents = (_content(line) for _, line in lines.backwards())
    numeric = rows.sample_of((line for line in contents if re.search(r"\d", line)), _SAMPLE_LINES)
    sample = [line for line in numeric[::-1] if not _WORD.search(line)] or numeric[::-1]
    joined = "\n".join(sample)
    for delimiter in ";|" if column is None else ";|\t":
        if 2 * sum(delimiter in line for line in sample) >= len(sample):
            return delimiter
    words = [word for line in sample for word in rows.split(line, " ")]
    if "," not in joined or decimal == ",":
        return " "
    if not all(map(text.is_number, words)):
        return ","
    if decimal or '"' in joined or len(words) > len(sample) or _SURE_DECIMAL_COMMA.search(joined):
        return " "
    example = next(word for word in words if "," in word)
    raise ValueError(
        f"{example!r} is ambiguous, since it may be one value or two; "
        "name the comma with decimal= or delimiter="
    )


def _is_title(row: Row, column: Column | None) -> bool:
    """Tell a row above the data from a first sample, even from a damaged one."""
    if any(map(_NO_VALUE.fullmatch, row.fields)):
        return _WORD.search(_NO_VALUE.sub("", " ".join(row.fields))) is not None
    if column is not None and len(row.fields) > 1:
        wanted = row.fields if isinstance(column, str) else [row.get(column) or row.fields[0]]
        return not any(map(text.is_number, wanted))
    first = next(filter(None, row.fields), "")
    if re.match(r"[-+]?[.,]?\d", first) is None:
        return True
    return _WORD.search(" ".join(row.fields)) is not None and " " in " ".join(row.fields)


def _check_ends(above: list[Row], first: Row, last: Row, place: int) -> None:
    """Refuse a damaged first sample that passed for a title, and a total below the last."""
    for row in above:
        if len(row.fields) == len(first.fields) and _NO_VALUE.fullmatch(row.get(place)):
            rows.check_number(row.line, row.get(place), "value")
    decimals = len(first.get(place).partition(".")[2])
    if above and re.fullmatch(rf"[^\W\d]+ -?\d+\.\d{{{decimals}}}", " ".join(above[0].fields)):
        raise ValueError(f"line {above[0].line} may be a value; if it is a title, start it with #")
    if _TOTAL.fullmatch(last.fields[0]):
        raise ValueError(f"line {last.line} is a {last.fields[0]!r} row, and no sample")


def _check_no_gap(lines: Lines, first: int, last: int) -> None:
    """Refuse an empty row among the values, unless the whole file is double-spaced."""
    starts: dict[int, int] = {}  # for each number of empty lines between rows, the first such line
    gaps, empty, start = 0, 0, 0
    for number, line in itertools.islice(lines.forwards(first + 1), last - first):
        if not line.strip(' \t,;|"'):
            empty, start = empty + 1, start if empty else number
        elif line[0] in "-0123456789" or _content(line).strip():
            starts.setdefault(empty, start)
            gaps, empty = gaps + 1, 0
    spacing = min(starts) if gaps > 1 else 0
    if missing := [line for size, line in starts.items() if size > spacing]:
        raise ValueError(f"line {missing[0]}: the value is missing (a gap)")


def _check_no_table(block: Array, dt: float, names: list[str]) -> None:
    """Refuse to read across columns that have names, or of which one holds times."""
    flat = block.ravel()
    one_ramp = np.all(flat[1:] > flat[:-1])
    for place in np.flatnonzero(np.all(block[1:] > block[:-1], axis=0)):
        steps = np.diff(block[:, place])
        extremes = [steps.min(), steps.max()]
        even = len(steps) > 1 and np.allclose(extremes, steps[0], rtol=EVEN, atol=0)
        rising = even or len(block) >= _RISING_ROWS
        if np.allclose(extremes, dt, rtol=EVEN, atol=0) or (rising and not one_ramp):
            raise ValueError(
                f"column {place} seems to hold times or row numbers; leave out dt=, "
                "or choose the value column with columns="
            )
    if len(names) == block.shape[1] or any(map(rows.TIME_NAME.fullmatch, names[:1])):
        raise ValueError(f"the header names the columns {names}; choose one with columns=")
