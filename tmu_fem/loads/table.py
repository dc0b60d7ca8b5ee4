"""Read a time column and a value column from a text file."""

import re
from collections.abc import Sequence

import numpy as np

from tmu_fem.loads import text
from tmu_fem.loads.rows import (
    TIME_NAME,
    Column,
    Row,
    check_last_number,
    check_number,
    check_times,
    column_number,
    content,
    headers_above,
    number,
    split,
)
from tmu_fem.loads.samples import Samples

# A shorter table may be typed by hand, with its last value written unlike the others.
_MOST_TYPED_ROWS = 20

_DELIMITERS = ("\t", ";", ",", "|", " ")


def read(
    lines: list[str], columns: Sequence[Column] | None, delimiter: str | None, decimal: str | None
) -> Samples:
    """Return the record in two columns of a table."""
    contents = [content(line) for line in lines]
    delimiter = delimiter or _detect_delimiter([line for line in contents if line.strip()])
    rows = [Row(i, split(line, delimiter)) for i, line in enumerate(contents, 1)]
    rows = [row for row in rows if row.fields]
    start = _first_data_row(rows, delimiter)
    headers = headers_above(lines, rows[start], delimiter)
    data = rows[start:]
    if columns is None:
        chosen = _default_columns(data, [header for header in headers if header], delimiter)
    else:
        chosen = [column_number(column, headers, data[0]) for column in columns]
        if chosen[0] == chosen[1]:
            raise ValueError(f"columns names column {chosen[0]} twice")

    width = len(data[0].fields)
    while start and _is_damaged_sample(rows[:start], data[0], chosen):
        start -= 1
    data = rows[start:]
    for row in data:
        _check_row(row, chosen, width, delimiter)
    if len(data) < 2:
        raise ValueError(f"line {data[0].line} is the only sample; a record needs two")

    fields = [(row.line, row.fields[column]) for row in data for column in chosen]
    decimal = decimal or text.decimal_mark(fields, delimiter)
    if len(data) > _MOST_TYPED_ROWS and lines[-1].strip():
        check_last_number(fields[1::2], lines)
    numbers = [number(line, field, decimal) for line, field in fields]
    times = numbers[::2]
    check_times([row.line for row in data], times)
    return Samples(times, numbers[1::2])


def _detect_delimiter(lines: list[str]) -> str:
    """Return the delimiter that finds two numbers in the most lines, with the least else."""

    def score(delimiter: str) -> tuple[int, int]:
        rows = [split(line, delimiter) for line in lines[-200:]]
        counts = [(sum(map(text.is_number, row)), len(row)) for row in rows]
        data = [length - numbers for numbers, length in counts if numbers >= 2]
        return data.count(0), len(data)

    # A comma may be a decimal mark, so a tab or a semicolon on most lines comes first.
    for delimiter in (";", "\t"):
        if 2 * score(delimiter)[1] > min(len(lines), 200):
            return " " if delimiter == "\t" and score(" ") > score("\t") else delimiter
    return max(_DELIMITERS, key=score)


def _first_data_row(rows: list[Row], delimiter: str) -> int:
    """Return the first row with two numbers that is laid out like the last such row."""

    def is_data(row: Row) -> bool:
        return sum(map(text.is_number, row.fields)) >= 2

    last = next(filter(is_data, reversed(rows)), None)
    if last is None:
        example = f"; line {rows[-1].line} is {rows[-1].fields!r:.60}" if rows else ""
        raise ValueError(f"no line holds a time and a value{example}; bare values need dt=")
    lead = next(i for i, field in enumerate(last.fields) if text.is_number(field))
    for i, row in enumerate(rows):
        wordy = delimiter == " " and len(row.fields) != len(last.fields)
        title = wordy and re.search(r"[^\W\d]{4}", "".join(row.fields))
        if is_data(row) and text.is_number(row.get(lead)) and not title:
            return i
    return rows.index(last)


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
    first = min(next(i for i, field in enumerate(row.fields) if field) for row in data[:100])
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
        whole = all(re.fullmatch(r"[-+]?\d+", f) for row in data[:100] for f in row.fields[first:])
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
