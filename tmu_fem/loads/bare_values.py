"""Read values without times: all that a file holds, line by line, or one of its columns.

No time gives away a value that was skipped or taken in by mistake, so the layout must be regular.
"""

import itertools
import re

import numpy as np

from tmu_fem.checks import Array
from tmu_fem.loads import rows, text
from tmu_fem.loads.rows import Column, Row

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
    lines: list[str], dt: float, column: Column | None, delimiter: str | None, decimal: str | None
) -> list[float]:
    """Return the values of one column, or else of all the lines."""
    contents = ["" if rows.END_MARK.match(line) else rows.content(line) for line in lines]
    delimiter = delimiter or _detect_delimiter(contents, column, decimal)
    filled = [Row(i, rows.split(line, delimiter)) for i, line in enumerate(contents, 1)]
    data = list(itertools.dropwhile(lambda row: _is_title(row, column), filled))
    data = [row for row in data if row.fields]
    if not data:
        raise ValueError("no line holds values only; in a table, choose one with columns=")
    headers = rows.headers_above(lines, data[0], delimiter)
    width = len(data[0].fields)

    place = 0 if column is None else rows.column_number(column, headers, data[0])
    _check_ends(filled[: data[0].line - 1], data, place, lines)
    if column is None:
        fields = [(row.line, field) for row in data for field in row.fields]
    else:
        fields = [(row.line, row.get(place)) for row in data]
    values = rows.numbers(fields, decimal, delimiter)
    if len(values) < 2:
        raise ValueError(f"line {data[0].line} is the only sample; a record needs two")
    rows.check_last_number(fields, lines)

    if column is None or delimiter in ", ":
        _check_widths(data, last_may_be_short=column is None)
    if column is not None or width == 1:
        _check_no_gap(data, lines)
    elif len(values) == width * len(data) and len(data) > 1:
        _check_no_table(np.reshape(values, (-1, width)), dt, next(filter(None, headers), []))
    return values


def _detect_delimiter(contents: list[str], column: Column | None, decimal: str | None) -> str:
    numeric = [line for line in contents if re.search(r"\d", line)][-_SAMPLE_LINES:]
    sample = [line for line in numeric if not _WORD.search(line)] or numeric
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


def _check_ends(above: list[Row], data: list[Row], place: int, lines: list[str]) -> None:
    """Refuse a damaged first sample that passed for a title, and a total below the last."""
    if above and lines[above[-1].line - 1].strip() == '""':  # an empty cell, as CSV writes it
        rows.check_number(above[-1].line, "", "value")
    for row in reversed(above):
        if len(row.fields) == len(data[0].fields) and _NO_VALUE.fullmatch(row.get(place)):
            rows.check_number(row.line, row.get(place), "value")
    decimals = len(data[0].get(place).partition(".")[2])
    if above and re.fullmatch(rf"[^\W\d]+ -?\d+\.\d{{{decimals}}}", " ".join(above[-1].fields)):
        raise ValueError(f"line {above[-1].line} may be a value; if it is a title, start it with #")
    if _TOTAL.fullmatch(data[-1].fields[0]):
        raise ValueError(f"line {data[-1].line} is a {data[-1].fields[0]!r} row, and no sample")


def _check_widths(data: list[Row], last_may_be_short: bool) -> None:
    width = len(data[0].fields)
    for row in data:
        short_end = last_may_be_short and row is data[-1] and len(row.fields) < width
        if len(row.fields) != width and not short_end:
            raise ValueError(
                f"line {row.line} has {len(row.fields)} fields, and line {data[0].line} has "
                f"{width}; a missing or a stray value would shift all later times"
            )


def _check_no_gap(data: list[Row], lines: list[str]) -> None:
    """Refuse an empty row among the values, unless the whole file is double-spaced."""
    gaps = [
        [i for i in range(row.line + 1, after.line) if not lines[i - 1].strip(' \t,;|"')]
        for row, after in itertools.pairwise(data)
    ]
    spacing = min(map(len, gaps)) if len(gaps) > 1 else 0
    for gap in gaps:
        if len(gap) > spacing:
            raise ValueError(f"line {gap[0]}: the value is missing (a gap)")


def _check_no_table(block: Array, dt: float, names: list[str]) -> None:
    """Refuse to read across columns that have names, or of which one holds times."""
    one_ramp = np.all(np.diff(block.ravel()) > 0)
    for place, steps in enumerate(np.diff(block, axis=0).T):
        even = len(steps) > 1 and np.allclose(steps, steps[0], rtol=EVEN, atol=0)
        rising = np.all(steps > 0) and (even or len(block) >= _RISING_ROWS)
        if np.allclose(steps, dt, rtol=EVEN, atol=0) or (rising and not one_ramp):
            raise ValueError(
                f"column {place} seems to hold times or row numbers; leave out dt=, "
                "or choose the value column with columns="
            )
    if len(names) == block.shape[1] or any(map(rows.TIME_NAME.fullmatch, names[:1])):
        raise ValueError(f"the header names the columns {names}; choose one with columns=")
