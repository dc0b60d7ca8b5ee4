"""Numbers, as people and spreadsheets write them."""

import re
from collections.abc import Callable, Iterable

_NUMBER = re.compile(
    r"[-+]?(?:\d{1,3}(?:[ '.,]\d{3})+(?:[.,]\d+)?|\d+(?:[.,]\d+|\.)?|[.,]\d+)(?:[eEdD][-+]?\d+)?"
    r"|[-+]?\d*\.\d+[-+]\d{3}",  # Fortran drops the letter before an exponent of three digits
    re.ASCII,
)
_COULD_BE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}(?:\1\d{3})*")


def is_number(field: str) -> bool:
    """Tell whether a field is a number under some decimal mark."""
    return _NUMBER.fullmatch(field) is not None


class DecimalMarks:
    """What a file's numbers show of its decimal mark."""

    def __init__(self) -> None:
        self.first: str | None = None  # a guess, from the first number with a mark
        self._beside_thousands: str | None = None
        self._sure: dict[str, tuple[int, str]] = {}
        self._unsure: dict[str, tuple[int, str]] = {}

    def see(self, joined: str, fields: Callable[[], Iterable[tuple[int, str]]]) -> None:
        """Look at (line, number) pairs, unless their `joined` text shows that they add nothing."""
        marks = {mark for mark in ",." if mark in joined}
        if self._beside_thousands or (len(marks) < 2 and marks <= self._sure.keys()):
            return
        for line, field in fields():
            if "," in field and "." in field:
                self._beside_thousands = max(",.", key=field.rfind)
                self.first = self.first or self._beside_thousands
                return
            mark = "," if "," in field else "." if "." in field else None
            if mark and mark not in self._sure:
                self.first = self.first or mark
                found = self._unsure if _COULD_BE_THOUSANDS.fullmatch(field) else self._sure
                found.setdefault(mark, (line, field))

    def decide(self, delimiter: str) -> str:
        """Return the decimal mark, or refuse to guess."""
        if self._beside_thousands:
            return self._beside_thousands
        seen = self._unsure | self._sure
        if len(seen) == 2:
            (line, field), (other_line, other) = sorted(seen.values(), reverse=True)
            raise ValueError(
                f"line {line}: {field!r} and {other!r} on line {other_line} are ambiguous "
                "together; use one decimal mark, or name it with decimal="
            )
        mark = next(iter(seen), ".")
        if seen and not self._sure and mark != ("," if delimiter == ";" else "."):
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
