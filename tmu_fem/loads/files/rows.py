"""Lines as rows of fields, and the checks that all formats of record share."""

import csv
import itertools
import math
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from tmu_fem.loads.files import text
from tmu_fem.loads.files.lines import Lines

Column = int | str
Field = tuple[int, str]  # the line, and the text

# So many numbers must be written alike before a shorter last one counts as cut off.
_LEAST_ALIKE = 4
# So many of the last numbers are compared.
MOST_ALIKE = 1000
# Titles, a header and damaged samples are looked for in so many lines above the data.
MOST_TITLES = 1000
# Detection looks at no more characters than this, however wide the lines are.
_SAMPLE_SIZE = 2**17

_PATTERN = str.maketrans("123456789EDd-", "000000000eee+")
END_MARK = re.compile(r"(?i)\W*end\b\D*$")  # such as "*** End Data ***"
_COMMENT = re.compile(r"(?:^|(?<=\s))(?:#(?!N/A|[A-Z/0]+[!?]|#+[,;\t]\S)|%(?![\])])|!|//)")
TIME_NAME = re.compile(  # a capital T is a temperature, unless it is in seconds
    r"(?i:time|zeit|temps|tiempo|elapsed|sec|secs|seconds?|sekunden)(?![A-Za-z])"
    r"|t(?![A-Za-z])|T[ _\[(/]+[mµu]?s\b"
)
_RUN_TOGETHER = re.compile(r"-(?<=\d-)(?=\d*\.\d)")  # Fortran leaves no space for a minus sign


class Row(NamedTuple):
    line: int
    fields: list[str]

    def get(self, column: int) -> str:
        return self.fields[column] if column < len(self.fields) else ""


def content(line: str) -> str:
    """Return a line without its comment, and with a space between numbers that ran together."""
    if any(mark in line for mark in "#%!/") and (match := _COMMENT.search(line)):
        line = line[: match.start()]
    return part_numbers(line)


def part_numbers(lines: str) -> str:
    """Put a space between numbers that ran together."""
    return _RUN_TOGETHER.sub(" -", lines)


def sample_of(lines: Iterable[str], count: int) -> list[str]:
    """Return the first `count` lines, or fewer if they are long."""
    sample, size = [], 0
    for line in itertools.islice(lines, count):
        sample.append(line)
        size += len(line)
        if size > _SAMPLE_SIZE:
            break
    return sample


def lines_above(lines: Lines, first: Row) -> list[tuple[int, str]]:
    """Return the lines above a row, the nearest first."""
    return list(itertools.islice(lines.backwards(first.line - 1), MOST_TITLES))


def headers_above(lines: Lines, first: Row, delimiter: str) -> list[list[str]]:
    """Return the names on each line above a row, the nearest first. A comment may hold them."""
    above = (line for _, line in lines_above(lines, first))
    return [_names(x.lstrip("#%!/ ") if _COMMENT.match(x) else x, delimiter) for x in above]


def split(line: str, delimiter: str) -> list[str]:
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
    return split(line, delimiter)


def column_number(column: Column, headers: list[list[str]], first: Row) -> int:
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


def number(line: int, field: str, decimal: str) -> float:
    try:
        value = text.to_float(field, decimal)
    except ValueError:
        raise ValueError(
            f"line {line}: {field!r:.40} is not a number with the decimal mark {decimal!r}"
        ) from None
    if not math.isfinite(value):
        raise ValueError(f"line {line}: {field!r:.40} is too large for double precision")
    return value


def check_number(line: int, field: str, kind: str) -> None:
    """Refuse a time or a value that is missing, or is no number."""
    if not text.is_number(field):
        cause = f"{field!r:.40} is not a number" if field else "is missing (a gap)"
        raise ValueError(f"line {line}: the {kind} {cause}")


def check_last_number(fields: Sequence[Field], lines: Lines) -> None:
    """Refuse a last number that is only the beginning of the fixed format of all the others."""
    earlier = [field for _, field in fields[-MOST_ALIKE:-1]]
    layouts = set(map(_layout, earlier))
    if len(earlier) < _LEAST_ALIKE or len(layouts) > 1:
        return
    (line, last), layout = fields[-1], layouts.pop()
    if layout == _layout(last) or not layout.startswith(_layout(last)):
        return
    unfinished = line == lines.count and lines.ending.endswith(last)
    if "e" in layout:  # a lost exponent is too grave to trust the line end, unless on a zero
        cut = unfinished or re.search("[1-9]", last) is not None
    else:  # a writer that drops final zeros has no fixed format
        cut = unfinished and any(field.endswith("0") for field in earlier)
    if cut:
        raise ValueError(
            f"line {line}: the record is cut short in its last number, {last!r}; "
            f"if that is whole, write it like {earlier[-1]!r}"
        )


def _layout(field: str) -> str:
    """Return the pattern of what follows the whole part: '.00e+00' for '-12.34E-05'."""
    return field.lstrip("+-").lstrip("0123456789").translate(_PATTERN)
