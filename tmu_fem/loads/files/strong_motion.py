"""Earthquake records whose header gives their length and step: PEER's, and the USGS's SMC.

PEER (AT2, VT2, DT2): titles, a line with NPTS and DT, and the values, usually five to a line.
SMC: 11 titles, 48 integers, 50 reals, comments that start with "|", and values of a fixed width.
"""

import itertools
import re
import sys
from collections.abc import Iterator
from typing import NamedTuple

from tmu_fem.loads.files import blocks, rows, spectra, text
from tmu_fem.loads.files.lines import Lines
from tmu_fem.loads.files.rows import Row
from tmu_fem.loads.samples import EvenSamples, Samples, adopt
from tmu_fem.runtime.checks import Array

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
    r"\s*\d (?:UNKNOWN|(?:UN)?CORRECTED ACCELEROGRAM|VELOCITY|DISPLACEMENT|.*SPECTR.*)\s*"
)
# The first line gives the kind of data. Those in time have the numbers 1 to 4, and 0 is unknown.
_SMC_IN_TIME = re.compile(r"(?i)[1-4] (?!.*SPECTR)")
_SMC_SPECTRUM = re.compile(r"(?i)(?:[5-9] |\d? ?(?:FOURIER|RESPONSE)|\d .*SPECTR).*")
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


def peer_header(lines: Lines) -> PeerHeader | None:
    """Find `NPTS= 4000, DT= .0100 SEC` or `4000 0.0100 NPTS, DT`."""
    for i, line in enumerate(lines.head(HEAD_LINES), 1):
        for pattern in _PEER_HEADERS:
            if match := pattern.search(line):
                dt = rows.number(i, match["dt"].replace(",", "."), ".")
                milliseconds = match.groupdict().get("unit")
                return PeerHeader(i, int(match["count"]), dt / 1000 if milliseconds else dt)
    return None


def read_peer(lines: Lines) -> Samples | None:
    """Return a PEER record, or None if the lines have no such header."""
    header = peer_header(lines)
    if header is None:
        return None
    if header.dt <= 0:
        raise ValueError(f"line {header.line}: DT must be > 0, got {header.dt}")
    spectra.refuse(spectra.named_in(lines.head(header.line)))
    values = _Values(lines, header.line).announced(header.npts)
    return EvenSamples(values, header.dt)


def read_smc(lines: Lines) -> Samples | None:
    """Return an SMC record, or None if the lines do not look like one."""
    head = lines.head(HEAD_LINES)
    header = _smc_header(head)
    if not header:
        return None
    numbers = [rows.number(row.line, field, ".") for row in header for field in row.fields]
    start = header[-1].line
    below = itertools.islice(lines.forwards(start + 1), rows.MOST_TITLES)
    comments = {i: line for i, line in below if line.lstrip().startswith("|")}
    titles = [line.strip() for line in head[: header[0].line - 1] if line.strip()]
    if titles and not _SMC_IN_TIME.match(titles[0]):
        spectral = _SMC_SPECTRUM.fullmatch(titles[0])
        spectra.refuse(titles[0] if spectral else spectra.named_in([*titles, *comments.values()]))
    start = max(comments, default=start + max(int(numbers[_SMC_COMMENTS]), 0))
    count, rate = int(numbers[_SMC_COUNT]), numbers[_SMC_RATE]
    uneven = rate == numbers[_SMC_UNDEFINED]
    found = _Values(lines, start, width=14 if numbers[_SMC_PRECISION] == 8 else 10)
    values = found.announced(count, uncounted_line=uneven)  # as in the USGS's own uneven files

    if uneven:  # each sample is a time and a value
        if len(values) % 2:
            raise ValueError("this SMC file has no sampling rate, nor pairs of a time and a value")
        found.numbers.check_times(values[::2])
        return adopt(values[::2], values[1::2])
    if rate <= 0:
        raise ValueError(f"the sampling rate in the SMC header must be > 0, got {rate}")
    return EvenSamples(values, rate=rate)


def refuse_lost_header(lines: Lines, suffix: str) -> None:
    """Refuse what is left of such a record, so that two of its columns do not pass for a table."""
    head = lines.head(HEAD_LINES)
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
    head = [Row(i, line.split()) for i, line in enumerate(lines, 1) if line.strip()]
    for start in range(len(head)):
        header = head[start : start + len(_SMC_LAYOUT)]
        if [len(row.fields) for row in header] == _SMC_LAYOUT:
            fields = [field for row in header for field in row.fields]
            if all(re.fullmatch(r"-?\d+", field) for field in fields[:_SMC_UNDEFINED]):
                return header
    words = " ".join(lines)
    titled = lines and _SMC_TITLE.fullmatch(lines[0])
    only_titles = titled and len(head) <= _SMC_TITLES + 1
    if only_titles or (_SMC_NO_INTEGER in words and (titled or _SMC_NO_REAL.search(words))):
        spectra.refuse(spectra.named_in(lines[:1]))
        raise ValueError("the SMC header is cut short or damaged: it needs 48 integers, 50 reals")
    return []


class _Values:
    """The values after line `start`. Where they touch, each has the `width`."""

    numbers: blocks.Numbers

    def __init__(self, lines: Lines, start: int, width: int | None = None) -> None:
        self._lines, self._start, self._width = lines, start, width

    def announced(self, count: int, uncounted_line: bool = False) -> Array:
        """Return the `count` numbers that a header announces. Zeros may fill up the last line."""
        if count < 2:
            raise ValueError(f"the header announces {count} values; a record needs two")
        total, surplus_line, end_line = 0, 0, 0

        def counted() -> Iterator[blocks.Fields]:
            nonlocal total, surplus_line, end_line
            for lines, texts in self._batches():
                if (left := count - total) > 0:
                    yield blocks.Fields(lines[:left], texts[:left])
                if 0 <= left < len(lines):
                    surplus_line = lines[left]
                total, end_line = total + len(lines), lines[-1]

        last = blocks.last_fields(counted())
        if total < count:
            raise ValueError(
                f"the record is cut short: its header announces {count} values, "
                f"and the file holds {total}"
            )
        rows.check_last_number(last, self._lines)
        last_line = last[-1][0]
        if uncounted_line and surplus_line == end_line:
            total, end_line = count, last_line

        self.numbers = blocks.Numbers(lambda: self._batches(total), None, " ")
        values = self.numbers.values()
        if values[count:].any() or end_line != last_line:
            raise ValueError(
                f"line {surplus_line}: the header announces {count} values, "
                f"but the file holds {total}"
            )
        return values[:count]

    def _batches(self, most: int = sys.maxsize) -> Iterator[blocks.Fields]:
        texts = self._lines.blocks(self._start + 1, cut_lines=True)
        for block in blocks.split(texts, " ", self._fields):
            lines, fields = block.fields()
            yield blocks.Fields(lines[:most], fields[:most])
            if (most := most - len(fields)) <= 0:
                return

    def _fields(self, line: str) -> list[str]:
        if rows.END_MARK.match(line):
            return []
        words, line, width = rows.content(line).split(), line.rstrip(), self._width
        if width and len(line) % width == 0 and not all(map(text.is_number, words)):
            return [line[at : at + width].strip() for at in range(0, len(line), width)]
        return words
