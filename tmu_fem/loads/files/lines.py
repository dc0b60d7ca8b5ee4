"""A text file, held once as bytes and handed out a little at a time.

As Python strings, the lines and fields of a record would take many times the size of its file.
"""

import codecs
import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

MAX_BYTES = 2**29

# Bytes that are handled at once: little memory, and still a thousand rows to a call.
_BLOCK = 2**15
# Characters of a line that detection looks at.
_GLANCE = 2**13

_PADDING = b"\0\x1a"  # with which old systems fill the end of a file
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = {"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\ufeff": "", "\x1a": ""}
# The ends of a number in a long line, the surest first: a comma may be a decimal mark.
_CUTS = [
    re.compile(rb'[\d."]' + end)
    for end in (rb" *[;|]", rb" *, ", rb'[ \t]+(?=[-+.\d"])', rb" *,", rb"(?=-\d*\.\d)")
]
_TITLE_OR_COMMENT = re.compile(rb"[#%!/]|[A-Za-z]{3}")


class Lines:
    """The lines of a file, counted from 1."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        data = _as_utf8(_read(path), encoding)
        body = data.rstrip(_PADDING + b"\n") if b"\0" in data else data
        self._data = body + data[len(body) :].translate(None, _PADDING)
        self.count = self._data.count(b"\n") + 1
        self.is_binary = b"\0" in self._data
        self.ending = self._data[-_GLANCE:].rpartition(b"\n")[2].decode(errors="ignore")

    def blocks(self, first: int = 1, cut_lines: bool = False) -> Iterator[tuple[int, str]]:
        """Yield whole lines from the `first` on, many at a time, each text with its first's number.

        With `cut_lines`, a long line of numbers comes in pieces, which have the same number.
        """
        data, start, line = self._data, 0, 1
        while start < len(data):
            end = data.rfind(b"\n", start, start + _BLOCK) + 1 or self._long_line(start, cut_lines)
            text = data[start:end].decode()
            after = line + text.count("\n")
            if line >= first:
                yield line, text
            elif after >= first and (rest := text.split("\n", first - line)[-1]):
                yield first, rest
            start, line = end, after

    def _long_line(self, start: int, cut: bool) -> int:
        """Return the end of the line, or of its next piece."""
        data, middle, end = self._data, start + _BLOCK // 2, start + _BLOCK
        if cut and end < len(data) and not _TITLE_OR_COMMENT.search(data, start, end):
            for pattern in _CUTS:
                if match := pattern.search(data, middle, end):
                    return match.end()
        return data.find(b"\n", start) + 1 or len(data)

    def forwards(self, first: int = 1) -> Iterator[tuple[int, str]]:
        """Yield lines with their numbers, for detection: of a very long one, only its start."""
        seen = 0
        for line, text in self.blocks(first, cut_lines=True):
            for number, piece in enumerate(text.removesuffix("\n").split("\n"), line):
                if number > seen:
                    yield (seen := number), piece

    def backwards(self, last: int | None = None) -> Iterator[tuple[int, str]]:
        """Do the same from the `last` line up."""
        data, end, number = self._data, len(self._data), self.count
        last = number if last is None else last
        while number - (skipped := data.count(b"\n", max(end - _BLOCK, 0), end)) > last and end:
            end, number = max(end - _BLOCK, 0), number - skipped
        while number > 0:
            start = data.rfind(b"\n", 0, end) + 1
            if number <= last:
                stop = end if end - start < _BLOCK else min(self._long_line(start, True), end)
                yield number, data[start:stop].decode()
            end, number = start - 1, number - 1

    def head(self, count: int) -> list[str]:
        """Return the starts of the first lines."""
        return [line[:_GLANCE] for _, line in itertools.islice(self.forwards(), count)]

    def shortened(self, count: int) -> "Lines":
        """Return the `head` as a file."""
        short = object.__new__(Lines)
        short._data = "".join(f"{line}\n" for line in self.head(count)).encode()
        short.count, short.is_binary, short.ending = short._data.count(b"\n") + 1, False, ""
        return short


def _read(path: Path) -> bytes:
    with path.open("rb") as file:
        too_large, raw = path.stat().st_size > MAX_BYTES, io.BytesIO()
        while not too_large and (chunk := file.read(_BLOCK)):  # a pipe has no size
            raw.write(chunk)
            too_large = raw.tell() > MAX_BYTES
    if too_large:
        raise ValueError(f"the file is past the limit of {MAX_BYTES // 2**20} MiB")
    return raw.getvalue()


def _as_utf8(raw: bytes, encoding: str | None) -> bytes:
    """Digits are the same in every code page, so a guess is safe."""
    encoding = encoding or next((name for bom, name in _BOMS if raw.startswith(bom)), None)
    if encoding is None and 4 * raw.count(0) > len(raw):
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    if encoding is None and raw.isascii() and b"\r" not in raw and b"\x1a" not in raw:
        return raw
    try:
        return _recoded(raw, encoding or "utf-8", "strict")
    except UnicodeError as error:
        if encoding:
            cause = getattr(error, "reason", error)
            raise ValueError(f"the file cannot be read as {encoding}: {cause}") from None
    return _recoded(raw, "cp1252", "replace")


def _recoded(raw: bytes, encoding: str, errors: str) -> bytes:
    """Return UTF-8 with one kind of line end, of minus and of space."""
    if codecs.lookup(encoding).name in ("utf-16", "utf-32") and not any(
        raw.startswith(bom) for bom, _ in _BOMS
    ):
        encoding = f"{codecs.lookup(encoding).name}-le"  # as a stream, it would need a BOM
    source, target = io.TextIOWrapper(io.BytesIO(raw), encoding, errors), io.BytesIO()
    while text := source.read(_BLOCK):
        for odd, plain in _LOOKALIKES.items():
            text = text.replace(odd, plain)
        target.write(text.encode())
    return target.getvalue()
