"""Text files and numbers, as people and spreadsheets write them."""

import codecs
import re
from collections.abc import Sequence
from pathlib import Path

MAX_BYTES = 2**29

_PADDING = "\0\x1a"  # with which old systems fill the end of a file
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": None, "\x1a": None}
)
_NUMBER = re.compile(
    r"[-+]?(?:\d{1,3}(?:[ '.,]\d{3})+(?:[.,]\d+)?|\d+(?:[.,]\d+|\.)?|[.,]\d+)(?:[eEdD][-+]?\d+)?"
    r"|[-+]?\d*\.\d+[-+]\d{3}",  # Fortran drops the letter before an exponent of three digits
    re.ASCII,
)
_COULD_BE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}(?:\1\d{3})*")


def read_lines(path: Path, encoding: str | None) -> list[str]:
    """Return a file's lines. Digits are the same in every code page, so a guess is safe."""
    with path.open("rb") as file:
        too_large = path.stat().st_size > MAX_BYTES
        raw = b"" if too_large else file.read(MAX_BYTES + 1)
    if too_large or len(raw) > MAX_BYTES:
        raise ValueError(f"the file is past the limit of {MAX_BYTES // 2**20} MiB")
    encoding = encoding or next((name for bom, name in _BOMS if raw.startswith(bom)), None)
    if encoding is None and 4 * raw.count(0) > len(raw):
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding:
            raise ValueError(f"the file cannot be read as {encoding}: {error}") from None
        text = raw.decode("cp1252", errors="replace")
    text = text if text.isascii() else text.translate(_LOOKALIKES)
    body = text.rstrip(_PADDING + "\r\n")
    text = body + re.sub(f"[{_PADDING}]", "", text[len(body) :])
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def is_number(field: str) -> bool:
    """Tell whether a field is a number under some decimal mark."""
    return _NUMBER.fullmatch(field) is not None


def decimal_mark(fields: Sequence[tuple[int, str]], delimiter: str) -> str:
    """Return the decimal mark of (line, number) pairs, or refuse to guess."""
    sure: dict[str, tuple[int, str]] = {}
    unsure: dict[str, tuple[int, str]] = {}
    for line, field in fields:
        if "," in field and "." in field:
            return max(",.", key=field.rfind)
        mark = "," if "," in field else "." if "." in field else None
        if mark and mark not in sure:
            (unsure if _COULD_BE_THOUSANDS.fullmatch(field) else sure).setdefault(
                mark, (line, field)
            )
    seen = unsure | sure
    if len(seen) == 2:
        (line, field), (other_line, other) = sorted(seen.values(), reverse=True)
        raise ValueError(
            f"line {line}: {field!r} and {other!r} on line {other_line} are ambiguous together; "
            "use one decimal mark, or name it with decimal="
        )
    mark = next(iter(seen), ".")
    if seen and not sure and mark != ("," if delimiter == ";" else "."):
        line, field = seen[mark]
        raise ValueError(
            f"line {line}: {field!r} is ambiguous, since {mark!r} may mark decimals or "
            "thousands; name the decimal mark with decimal="
        )
    return mark


def to_float(field: str, decimal: str) -> float:
    """Convert a field for which `is_number` holds."""
    other = "," if decimal == "." else "."
    if other in field:
        grouped = _COULD_BE_THOUSANDS.fullmatch(field.partition(decimal)[0])
        if not grouped or other in field.partition(decimal)[2]:
            raise ValueError
        field = field.replace(other, "")
    field = field.replace(decimal, ".")
    try:
        return float(field)
    except ValueError:
        return float(re.sub(r"[dD]|(?<=\d)(?=[-+])", "e", re.sub("[ ']", "", field)))
