"""Read a time column and a value column from a text file."""

import csv
import math
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tmu_fem.loads import text
from tmu_fem.loads.samples import Samples

Column = int | str

_DELIMITERS = ("\t", ";", ",", "|", " ")
_COMMENT = re.compile(r"(?:^|(?<=\s))(?:#(?!N/A|[A-Z/0]+[!?]|#+[,;\t]\S)|%(?![\])])|!|//)")
_TIME_NAME = re.compile(  # a capital T is a temperature, unless it is in seconds
    r"(?i:time|zeit|temps|tiempo|elapsed|sec|secs|seconds?|sekunden)(?![A-Za-z])"
    r"|t(?![A-Za-z])|T[ _\[(/]+[mµu]?s\b"
)
_RUN_TOGETHER = re.compile(r"(?<=\d)(?=-\d*\.\d)")  # Fortran leaves no space for a minus sign


class _Row(NamedTuple):
    line: int
    fields: list[str]

    def get(self, column: int) -> str:
        return self.fields[column] if column < len(self.fields) else ""


def read_samples(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[Column] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Samples:
    """Read a record. It is linear between its samples, and zero outside its time span.

    The delimiter, the decimal mark and the encoding are detected. Titles, a header, comments
    and empty rows are skipped. Whatever is ambiguous, missing or out of order raises a
    `ValueError` that gives the line.

    Args:
        path: a text file of at most 512 MiB.
        columns: the time and the value column, by number from 0 or by name in the header.
            By default the first two, with the time first unless the header says otherwise.
        delimiter: one character, a space standing for any run of white space.
        decimal: "." or ",". The other may then separate thousands.
        encoding: needed only for column names that are neither Unicode nor Windows-1252.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', got {decimal!r}")
    if delimiter is not None and len(delimiter) != 1:
        raise ValueError(f"delimiter must be one character, got {delimiter!r}")
    if columns is not None and (isinstance(columns, str) or len(columns) != 2):
        raise ValueError(f"columns must name a time and a value column, got {columns!r}")
    try:
        return _parse(text.read_lines(Path(path), encoding), columns, delimiter, decimal)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None


def _parse(
    lines: list[str], columns: Sequence[Column] | None, delimiter: str | None, decimal: str | None
) -> Samples:
    content = [_RUN_TOGETHER.sub(" ", _uncommented(line)) for line in lines]
    delimiter = delimiter or _detect_delimiter([line for line in content if line.strip()])
    rows = [_Row(i, _split(line, delimiter)) for i, line in enumerate(content, 1)]
    rows = [row for row in rows if row.fields]
    start = _first_data_row(rows, delimiter)
    above = [line.lstrip("#%!/ ") if _COMMENT.match(line) else line for line in lines]
    headers = [_names(line, delimiter) for line in above[: rows[start].line - 1][::-1]]
    data = rows[start:]
    if columns is None:
        chosen = _default_columns(data, [header for header in headers if header], delimiter)
    else:
        chosen = [_column_number(column, headers, data[0]) for column in columns]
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
    numbers = [_number(line, field, decimal) for line, field in fields]
    times = numbers[::2]
    for row, earlier, time in zip(data[1:], times, times[1:], strict=False):
        if time <= earlier:
            raise ValueError(f"line {row.line}: times must increase, but {time} follows {earlier}")
    return Samples(times, numbers[1::2])


def _uncommented(line: str) -> str:
    if not any(mark in line for mark in "#%!/") or not (match := _COMMENT.search(line)):
        return line
    return line[: match.start()]


def _split(line: str, delimiter: str) -> list[str]:
    """Return the stripped fields, less the empty ones at the end."""
    if '"' in line:
        line = " ".join(line.split()) if delimiter == " " else line
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        fields = line.split(None if delimiter == " " else delimiter)
    fields = [field.strip() for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _names(line: str, delimiter: str) -> list[str]:
    """Split a header. Among spaces, a unit in brackets belongs to the name before it."""
    if delimiter == " " and '"' not in line:
        return re.findall(r"\S+(?:\s+(?:\([^)]*\)|\[[^\]]*\]))?", line)
    return _split(line, delimiter)


def _detect_delimiter(lines: list[str]) -> str:
    """Return the delimiter that finds two numbers in the most lines, with the least else."""

    def score(delimiter: str) -> tuple[int, int]:
        rows = [_split(line, delimiter) for line in lines[-200:]]
        counts = [(sum(map(text.is_number, row)), len(row)) for row in rows]
        data = [length - numbers for numbers, length in counts if numbers >= 2]
        return data.count(0), len(data)

    # A comma may be a decimal mark, so a tab or a semicolon on most lines comes first.
    for delimiter in (";", "\t"):
        if 2 * score(delimiter)[1] > min(len(lines), 200):
            return " " if delimiter == "\t" and score(" ") > score("\t") else delimiter
    return max(_DELIMITERS, key=score)


def _first_data_row(rows: list[_Row], delimiter: str) -> int:
    """Return the first row with two numbers that is laid out like the last such row."""

    def is_data(row: _Row) -> bool:
        return sum(map(text.is_number, row.fields)) >= 2

    last = next(filter(is_data, reversed(rows)), None)
    if last is None:
        example = f"; line {rows[-1].line} is {rows[-1].fields!r:.60}" if rows else ""
        raise ValueError(f"no line holds a time and a value{example}")
    lead = next(i for i, field in enumerate(last.fields) if text.is_number(field))
    for i, row in enumerate(rows):
        wordy = delimiter == " " and len(row.fields) != len(last.fields)
        title = wordy and re.search(r"[^\W\d]{4}", "".join(row.fields))
        if is_data(row) and text.is_number(row.get(lead)) and not title:
            return i
    return rows.index(last)


def _is_damaged_sample(above: list[_Row], first: _Row, chosen: list[int]) -> bool:
    """Tell whether the last row above the data is a sample too, and not a title or a header."""
    row = above[-1]
    time, value = (row.get(column) for column in chosen)
    if text.is_number(time):
        return len(row.fields) <= len(first.fields) and not re.search(r"[^\W\d]{4}.* ", value)
    under_header = len(above) > 1 and _TIME_NAME.match(above[-2].get(chosen[0])) is not None
    is_label = re.fullmatch(r"(?i)(?!nan$|n/?a$|inf|null$|none$)[^\W\d]\D*", time) is not None
    return text.is_number(value) and (under_header or not is_label)


def _default_columns(data: list[_Row], headers: list[list[str]], delimiter: str) -> list[int]:
    first = min(next(i for i, field in enumerate(row.fields) if field) for row in data[:100])
    width = len(data[0].fields) - first
    names = headers[0][first:] if headers else []
    named_time = [i for i, name in enumerate(names) if _TIME_NAME.match(name)]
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


def _column_number(column: Column, headers: list[list[str]], first: _Row) -> int:
    if not isinstance(column, str):
        if not 0 <= column < len(first.fields):
            raise ValueError(f"line {first.line} has no column {column} (the first is 0)")
        return column
    for header in headers:
        matches = [i for i, name in enumerate(header) if name.casefold() == column.casefold()]
        if len(matches) == 1 and len(header) == len(first.fields):
            return matches[0]
        if matches:
            raise ValueError(
                f"the header above line {first.line} does not say which column {column!r} is; "
                "give its number"
            )
    names = next(filter(None, headers), "no header")
    raise ValueError(f"no column is named {column!r}; above line {first.line} there is {names}")


def _check_row(row: _Row, chosen: list[int], width: int, delimiter: str) -> None:
    for column, kind in zip(chosen, ("time", "value"), strict=True):
        if not text.is_number(field := row.get(column)):
            cause = f"{field!r:.40} is not a number" if field else "is missing (a gap)"
            raise ValueError(f"line {row.line}: the {kind} {cause}")
    # Extra numbers may be split decimals, and among spaces a missing one shifts the rest.
    longer = any(map(text.is_number, row.fields[width:])) and delimiter in ", "
    if longer or (delimiter == " " and len(row.fields) < width):
        raise ValueError(
            f"line {row.line} is ambiguous: it has {len(row.fields)} columns, and the first "
            f"sample has {width}"
        )


def _number(line: int, field: str, decimal: str) -> float:
    try:
        number = text.to_float(field, decimal)
    except ValueError:
        raise ValueError(
            f"line {line}: {field!r:.40} is not a number with the decimal mark {decimal!r}"
        ) from None
    if not math.isfinite(number):
        raise ValueError(f"line {line}: {field!r:.40} is too large for double precision")
    return number
