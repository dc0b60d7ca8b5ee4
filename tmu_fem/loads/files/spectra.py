"""Refuse a spectrum. It comes in the same formats as a record, and would pass for one."""

import re
from collections.abc import Iterable

from tmu_fem.loads.files.rows import TIME_NAME

_TITLE = re.compile(
    r"(?i)(?<![a-z])(?:spectrum|spectra|spektrum|spektren|antwortspektr\w+|fourier amplitudes?"
    r"|spectral (?:accel|veloc|displ|dens|ampl|ordin)\w*|pseudo[- ]?(?:accel|veloc)\w*)(?![a-z])"
)
# A record that was made to fit a spectrum names it too.
_FITTED = re.compile(r"(?i)match|compatib|scaled to|\bfit|target|synthe|artificial|simulat")
_IN_TIME = re.compile(r"(?i)time[- ](?:series|histor|step)|accelerogram|seismogram")
_UNIT = r"(?:[ _]*[\[(/].*|[ _,]+(?:in )?\w{1,7})?"
_ABSCISSA = re.compile(
    r"(?i)(?:(?:natural|spectral|oscillator)[ _])?"
    rf"(?:per(?:iod[eos]?)?|fr[eé]q(?:uency|uencies|uenz|uence)?\.?|omega){_UNIT}"
    r"|(?:f[ _]*)?[\[(/]?k?hz[\])]?"
)
_PERIOD = re.compile(rf"Tn?{_UNIT}")
_ORDINATE = re.compile(rf"(?i)(?:p?s[avd]|psrv|fas|psd){_UNIT}")
_SETTING = re.compile(r"[=: ]*[\d.,]+ ?[A-Za-z]*")  # after the name in "Frequency, 100, Hz"
# The names of columns may stand above a line of units.
_HEADER_LINES = 2


def named_in(titles: Iterable[str]) -> str | None:
    """Return the title that announces a spectrum, unless another announces a record."""
    titles = [title.strip() for title in titles]
    spectral = [title for title in titles if _TITLE.search(title)]
    in_time = any(_IN_TIME.search(title) for title in titles if title not in spectral)
    if not spectral or in_time or any(map(_FITTED.search, spectral)):
        return None
    return spectral[0]


def refuse(sign: str | None, remedy: str = "") -> None:
    """Raise if there is a `sign` of a spectrum."""
    if sign is not None:
        raise ValueError(
            f"this file holds no record in time, but a spectrum ({sign!r:.80}){remedy}"
        )


def refuse_columns(headers: list[list[str]], column: int) -> None:
    """Refuse by the name of the first `column`, or else by the titles. The nearest comes first."""
    remedy = "; to read it all the same, give columns="
    for names in headers[:_HEADER_LINES]:
        first, *others = names[column:] or [""]
        if _SETTING.fullmatch(" ".join(others)):
            continue
        if TIME_NAME.match(first) and not _PERIOD.fullmatch(first):
            return
        spectral = _PERIOD.fullmatch(first) and any(map(_ORDINATE.fullmatch, others))
        if spectral or (others and _ABSCISSA.fullmatch(first)) or _ORDINATE.fullmatch(first):
            refuse(", ".join(names), remedy)
    refuse(named_in(" ".join(names) for names in headers), remedy)
