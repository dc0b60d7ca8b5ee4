"""Read a time column and a value column from a text file."""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from tmu_fem.loads.files import blocks, spectra, text
from tmu_fem.loads.files.lines import Lines
from tmu_fem.loads.files.rows import (
    MOST_TITLES,
    TIME_NAME,
    Column,
    Row,
    check_last_number,
    check_number,
    column_number,
    content,
    headers_above,
    lines_above,
    sample_of,
    split,
)
from tmu_fem.loads.samples import Samples, adopt

# A shorter table may be typed by hand, with its last value written unlike the others.
_MOST_TYPED_ROWS = 20
# The delimiter is detected on so many lines at the end, where there are no titles.
_SAMPLE_LINES = 200
# The default columns are chosen on so many rows.
_SAMPLE_ROWS = 100
# A longer line holds a whole record, and is no row.
_LONGEST_LINE = 2**20

_DELIMITERS = ("\t", ";", ",", "|", " ")
_TIME_AND_TEXT = re.compile(r"[-+]?\d*\.\d+ *[,;]([^,;]*)")  # such as "0.76,-0.03 g"


def read(
    lines: Lines, columns: Sequence[Column] | None, delimiter: str | None, decimal: str | None
) -> Samples:
    """Return the record in two columns of a table."""
    filled = filter(str.strip, (content(line) for _, line in lines.backwards()))
    separator = delimiter or _detect_delimiter(sample_of(filled, _SAMPLE_LINES))
    first = _first_data_row(lines, separator)
    headers = headers_above(lines, first, separator)
    if columns is None:
        names = [header for header in headers if header]
        start = sample_of((line for _, line in lines.forwards(first.line)), 10 * _SAMPLE_ROWS)
        data = list(_rows(enumerate(start, first.line), separator))[:_SAMPLE_ROWS]
        spectra.refuse_columns(names, next(i for i, field in enumerate(first.fields) if field))
        chosen = _default_columns(data, names, separator)
    else:
        chosen = [column_number(column, headers, first) for column in columns]
        if chosen[0] == chosen[1]:
            raise ValueError(f"columns names column {chosen[0]} twice")

    width = len(first.fields)
    above = list(_rows(reversed(lines_above(lines, first)), separator))
    top = first
    while above and _is_damaged_sample(above, first, chosen):
        top = above.pop()

    def batches() -> Iterator[blocks.Fields]:
        texts = map(_not_too_long, lines.blocks(top.line))
        for block in blocks.split(texts, separator, lambda line: split(content(line), separator)):
            fields = block.fields(chosen)
            if (block.widths != width).any() or not fields.are_numbers():
                for row in block.rows():
                    _check_row(row, chosen, width, separator)
            yield fields

    numbers = blocks.Numbers(batches, decimal, separator)
    if numbers.count < 4:
        raise ValueError(f"line {top.line} is the only sample; a record needs two")
    if numbers.count > 2 * _MOST_TYPED_ROWS and lines.ending.strip():
        check_last_number(numbers.last[1::2], lines)
    times, values = numbers.values().reshape(-1, 2).T
    numbers.check_times(times)
    return adopt(times, values)


def _rows(lines: Iterable[tuple[int, str]], delimiter: str) -> Iterator[Row]:
    rows = (Row(i, split(content(line), delimiter)) for i, line in lines)
    return (row for row in rows if row.fields)


def _not_too_long(block: tuple[int, str]) -> tuple[int, str]:
    if len(block[1]) > _LONGEST_LINE:
        raise ValueError(f"line {block[0]} is too long for a row of a table; bare values need dt=")
    return block


def _detect_delimiter(lines: list[str]) -> str:
    """Return the delimiter that finds two numbers in the most lines, with the least else."""

    def score(delimiter: str) -> tuple[int, int]:
        rows = [split(line, delimiter) for line in lines]
        counts = [(sum(map(text.is_number, row)), len(row)) for row in rows]
        data = [length - numbers for numbers, length in counts if numbers >= 2]
        return data.count(0), len(data)

    # A comma may be a decimal mark, so a tab or a semicolon on most lines comes first.
    for delimiter in (";", "\t"):
        if 2 * score(delimiter)[1] > len(lines):
            return " " if delimiter == "\t" and score(" ") > score("\t") else delimiter
    return max(_DELIMITERS, key=score)


def _first_data_row(lines: Lines, delimiter: str) -> Row:
    """Return the first row with two numbers that is laid out like the last such row."""

    def is_data(row: Row) -> bool:
        return sum(map(text.is_number, row.fields)) >= 2

    ends = (_rows(end, delimiter) for end in (lines.backwards(), lines.forwards()))
    near_ends = (row for end in ends for row in itertools.islice(end, MOST_TITLES))
    last = next(filter(is_data, near_ends), None)
    if last is None:
        end = next(_rows(lines.backwards(), delimiter), None)
        if end and (pair := _TIME_AND_TEXT.fullmatch(" ".join(end.fields))):
            check_number(end.line, pair[1].strip(), "value")
        example = f"; line {end.line} is {end.fields!r:.60}" if end else ""
        raise ValueError(f"no line holds a time and a value{example}; bare values need dt=")
    lead = next(i for i, field in enumerate(last.fields) if text.is_number(field))
    for row in _rows(lines.forwards(), delimiter):
        wordy = delimiter == " " and len(row.fields) != len(last.fields)
        title = wordy and re.search(r"[^\W\d]{4}", "".join(row.fields))
        if is_data(row) and text.is_number(row.get(lead)) and not title:
            return row
    return last


def _is_damaged_sample(above: list[Row], first: Row, chosen: list[int]) -> bool:
    """Tell whether the last row above the data is a sample too, and not a title or a header."""
    row = above[-1]
    time, value = (row.get(column) for column in chosen)
    if text.is_number(time):
        return len(row.fields) <= len(first.fields) and not re.search(r"[^\W\d]{4}.* ", value)
    under_header = len(above) > 1 and TIME_NAME.match(above[-2].get(chosen[0])) is not None
    is_label = re.fullmatch(r"(?i)(?!nan$|n/?a$|inf|null$|none$)[^\W\d]\D*", time) is not None
    return text.is_number(value) and (under_header or not is_label)


def _default_columns(data: list[Row], headers: list[list[str]], delimiter: str) -> list[int]:
    first = min(next(i for i, field in enumerate(row.fields) if field) for row in data)
    width = len(data[0].fields) - first
    names = headers[0][first:] if headers else []
    named_time = [i for i, name in enumerate(names) if TIME_NAME.match(name)]
    doubt = None
    if named_time == [1] and len(names) == width == 2:
        return [first + 1, first]
    if named_time and named_time[0] > 0 and len(names) == width:
        doubt = f"the header has {names[named_time[0]]!r} after the first column"
    elif width > 2 and not (named_time and len(names) == width):
        counts = [row.get(first) for row in data[:20]]
        whole = all(re.fullmatch(r"[-+]?\d+", f) for row in data for f in row.fields[first:])
        if delimiter == "," and whole and len(names) != width:
            doubt = "commas may mark decimals or columns"
        elif all(map(str.isdecimal, counts)) and set(np.diff(list(map(int, counts)))) == {1}:
            doubt = "the first column may be a row number"
    if doubt:
        raise ValueError(
            f"line {data[0].line}: the columns are ambiguous, since {doubt}; "
            "choose the time and the value with columns="
        )
    return [first, first + 1]


def _check_row(row: Row, chosen: list[int], width: int, delimiter: str) -> None:
    for column, kind in zip(chosen, ("time", "value"), strict=True):
        check_number(row.line, row.get(column), kind)
    # Extra numbers may be split decimals, and among spaces a missing one shifts the rest.
    longer = any(map(text.is_number, row.fields[width:])) and delimiter in ", "
    if longer or (delimiter == " " and len(row.fields) < width):
        raise ValueError(
            f"line {row.line} is ambiguous: it has {len(row.fields)} columns, and the first "
            f"sample has {width}"
        )
