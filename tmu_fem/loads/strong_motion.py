"""Earthquake records whose header gives their length and step: PEER's, and the USGS's SMC.

PEER (AT2, VT2, DT2): titles, a line with NPTS and DT, and the values, usually five to a line.
SMC: 11 titles, 48 integers, 50 reals, comments that start with "|", and values of a fixed width.
"""

import re
from typing import NamedTuple

import numpy as np

from tmu_fem.loads import rows, text
from tmu_fem.loads.rows import Field, Row
from tmu_fem.loads.samples import Samples

# A header is looked for in so many lines. SMC's has 27, and may have been double-spaced.
HEAD_LINES = 60
# With more numbers to a line than a time and three components, a record is no table.
_WIDEST_TABLE = 4

_COUNT = r"(?P<count>\d+)"
_STEP = r"(?P<dt>[-+]?(?:\d*[.,]\d+|\d+\.?)(?:[ED][-+]?\d+)?)"
_UNIT = r"\s*(?P<unit>MS|MILLI)?"
_GAP = r"[\s,;\"]+"
_PEER_HEADERS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"\bNPTS[\s=:]*{_COUNT}{_GAP}DT[\s=:]*{_STEP}{_UNIT}",
        rf"\bDT[\s=:]*{_STEP}{_UNIT}[A-Z]*{_GAP}NPTS[\s=:]*{_COUNT}",
        rf"^\W*{_COUNT}{_GAP}{_STEP}{_GAP}NPTS{_GAP}DT\b",
    )
]
_PEER_TITLE = re.compile(r"(?i)\bNPTS\b|TIME (?:SERIES|HISTORY) IN UNITS OF")

_SMC_TITLE = re.compile(
    r"\s*\d (?:UNKNOWN|(?:UN)?CORRECTED ACCELEROGRAM|VELOCITY|DISPLACEMENT|.*SPECTRA.*)\s*"
)
_SMC_NO_INTEGER = "-32768"
_SMC_NO_REAL = re.compile(r"\b(?:0\.170*E\+39|1\.70*E\+38)", re.IGNORECASE)
_SMC_TITLES = 11
_SMC_LAYOUT = [8] * 6 + [5] * 10  # the numbers on each line of the header
# Places among the header's numbers, from 0.
_SMC_COMMENTS, _SMC_COUNT, _SMC_PRECISION, _SMC_UNDEFINED, _SMC_RATE = 15, 16, 46, 48, 49


class PeerHeader(NamedTuple):
    line: int
    npts: int
    dt: float


def peer_header(lines: list[str]) -> PeerHeader | None:
    """Find `NPTS= 4000, DT= .0100 SEC` or `4000 0.0100 NPTS, DT`."""
    for i, line in enumerate(lines[:HEAD_LINES], 1):
        for pattern in _PEER_HEADERS:
            if match := pattern.search(line):
                dt = rows.number(i, match["dt"].replace(",", "."), ".")
                milliseconds = match.groupdict().get("unit")
                return PeerHeader(i, int(match["count"]), dt / 1000 if milliseconds else dt)
    return None


def read_peer(lines: list[str]) -> Samples | None:
    """Return a PEER record, or None if the lines have no such header."""
    header = peer_header(lines)
    if header is None:
        return None
    if header.dt <= 0:
        raise ValueError(f"line {header.line}: DT must be > 0, got {header.dt}")
    values = _numbers(_fields(lines, header.line), header.npts, lines)
    return Samples(header.dt * np.arange(len(values)), values)


def read_smc(lines: list[str]) -> Samples | None:
    """Return an SMC record, or None if the lines do not look like one."""
    header = _smc_header(lines)
    if not header:
        return None
    title = next(filter(None, map(str.strip, lines)))
    if "SPECTRA" in title:
        raise ValueError(f"this SMC file holds no record in time, but {title!r}")
    numbers = [rows.number(row.line, field, ".") for row in header for field in row.fields]
    start = header[-1].line
    comments = [i for i in range(start, len(lines)) if lines[i].lstrip().startswith("|")]
    start = comments[-1] + 1 if comments else start + max(int(numbers[_SMC_COMMENTS]), 0)
    fields = _fields(lines, start, width=14 if numbers[_SMC_PRECISION] == 8 else 10)
    count, rate = int(numbers[_SMC_COUNT]), numbers[_SMC_RATE]
    uneven = rate == numbers[_SMC_UNDEFINED]
    if uneven and len({line for line, _ in fields[count:]}) == 1:
        del fields[count:]  # the USGS's own such files end with a line that is not counted
    values = _numbers(fields, count, lines)

    if uneven:  # each sample is a time and a value
        if len(values) % 2:
            raise ValueError("this SMC file has no sampling rate, nor pairs of a time and a value")
        rows.check_times([line for line, _ in fields[::2]], values[::2])
        return Samples(values[::2], values[1::2])
    if rate <= 0:
        raise ValueError(f"the sampling rate in the SMC header must be > 0, got {rate}")
    return Samples(np.arange(len(values)) / rate, values)


def refuse_lost_header(lines: list[str], suffix: str) -> None:
    """Refuse what is left of such a record, so that two of its columns do not pass for a table."""
    head = lines[:HEAD_LINES]
    named = suffix.lower() in (".at2", ".vt2", ".dt2", ".smc")
    if named or any(map(_PEER_TITLE.search, head)):
        for fields in (rows.content(line).split() for line in head):
            if len(fields) > _WIDEST_TABLE and all(map(text.is_number, fields)):
                raise ValueError(
                    "this looks like a PEER or SMC record, but no header gives its length and "
                    "its step; bare values need dt="
                )


def _smc_header(lines: list[str]) -> list[Row]:
    """Return the rows of integers and reals, or none if this is no SMC file."""
    head = [Row(i, line.split()) for i, line in enumerate(lines[:HEAD_LINES], 1) if line.strip()]
    for start in range(len(head)):
        header = head[start : start + len(_SMC_LAYOUT)]
        if [len(row.fields) for row in header] == _SMC_LAYOUT:
            fields = [field for row in header for field in row.fields]
            if all(re.fullmatch(r"-?\d+", field) for field in fields[:_SMC_UNDEFINED]):
                return header
    words = " ".join(lines[:HEAD_LINES])
    titled = _SMC_TITLE.fullmatch(lines[0])
    only_titles = titled and len(head) <= _SMC_TITLES + 1
    if only_titles or (_SMC_NO_INTEGER in words and (titled or _SMC_NO_REAL.search(words))):
        raise ValueError("the SMC header is cut short or damaged: it needs 48 integers, 50 reals")
    return []


def _fields(lines: list[str], start: int, width: int | None = None) -> list[Field]:
    """Return the fields after line `start`. Where they touch, each has the `width`."""
    fields: list[Field] = []
    for i, line in enumerate(lines[start:], start + 1):
        if rows.END_MARK.match(line):
            continue
        words = rows.content(line).split()
        line = line.rstrip()
        if width and len(line) % width == 0 and not all(map(text.is_number, words)):
            words = [line[at : at + width].strip() for at in range(0, len(line), width)]
        fields += [(i, word) for word in words]
    return fields


def _numbers(fields: list[Field], count: int, lines: list[str]) -> list[float]:
    """Return the `count` numbers that a header announces. Zeros may fill up the last line."""
    if count < 2:
        raise ValueError(f"the header announces {count} values; a record needs two")
    if len(fields) < count:
        raise ValueError(
            f"the record is cut short: its header announces {count} values, "
            f"and the file holds {len(fields)}"
        )
    rows.check_last_number(fields[:count], lines)
    values = rows.numbers(fields, None, " ")
    if any(values[count:]) or fields[-1][0] != fields[count - 1][0]:
        raise ValueError(
            f"line {fields[count][0]}: the header announces {count} values, "
            f"but the file holds {len(fields)}"
        )
    return values[:count]
