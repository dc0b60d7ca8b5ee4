"""Read a record from a text file, in whichever format it has."""

import csv
import os
from collections.abc import Iterable, Mapping, Sequence, Set
from pathlib import Path
from typing import Any

import numpy as np

from tmu_fem.loads.files import bare_values, strong_motion, table
from tmu_fem.loads.files.lines import Lines
from tmu_fem.loads.files.rows import Column
from tmu_fem.loads.samples import EvenSamples, Samples
from tmu_fem.runtime import checks

# A given dt agrees with the step in a header if they are this close: headers have 7 digits.
_SAME_STEP = 1e-6
_NO_DELIMITERS = '0123456789+-.eE"\r\n\0'


def read_samples(
    path: str | os.PathLike[str],
    *,
    dt: float | None = None,
    columns: Sequence[Column] | Column | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Samples:
    """Read a record. It is linear between its samples, and zero outside its time span.

    The file is a table of times and values, a PEER record (AT2, VT2, DT2), a USGS SMC record,
    or bare values. Values keep the file's units. The format, the delimiter, the decimal mark
    and the encoding are detected. Titles, a header and comments are skipped. Whatever is
    ambiguous, missing, cut short or out of order raises a `ValueError` that gives the line.

    Args:
        path: a text file of at most 512 MiB.
        dt: the time step of a file that holds values only, one or several to a line. The first
            is at t = 0. A PEER or SMC record needs no `dt`, and refuses one unlike its own.
        columns: the time and the value column, by number from 0 or by name in the header.
            By default the first two, with the time first unless the header says otherwise.
            With `dt`, the value column alone; the others are then ignored.
        delimiter: one character, a space standing for any run of white space.
        decimal: "." or ",". The other may then separate thousands.
        encoding: needed only for column names that are neither Unicode nor Windows-1252.
    """
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be a file's name, got {path!r:.60}")
    for name, option in {"delimiter": delimiter, "decimal": decimal, "encoding": encoding}.items():
        if option is not None and not (isinstance(option, str) and option):
            raise ValueError(f"{name} must be text, got {option!r:.60}")
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', got {decimal!r}")
    if delimiter is not None and len(delimiter) != 1:
        raise ValueError(f"delimiter must be one character, got {delimiter!r}")
    if delimiter is not None and delimiter in _NO_DELIMITERS:
        raise ValueError(f"delimiter cannot be {delimiter!r}, which numbers or lines are made of")
    if encoding is not None:
        try:
            "0".encode(encoding)
        except (LookupError, ValueError):
            raise ValueError(f"encoding must name one of text, got {encoding!r:.60}") from None
    dt = None if dt is None else checks.positive("dt", dt)
    chosen = None if columns is None else _chosen_columns(columns, dt)
    try:
        return _read(Path(path), dt, chosen, delimiter, decimal, encoding)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None


def _chosen_columns(columns: Sequence[Column] | Column, dt: float | None) -> list[Column]:
    several = isinstance(columns, Iterable) and not isinstance(columns, str | bytes | Set | Mapping)
    chosen: list[Any] = list(columns) if several and getattr(columns, "ndim", 1) else [columns]  # type: ignore[arg-type]
    for column in chosen:
        if isinstance(column, bool) or not isinstance(column, str | int | np.integer):
            raise ValueError(f"columns must be names, or numbers from 0, got {columns!r:.60}")
    if dt is None and len(chosen) != 2:
        raise ValueError(f"columns must name a time and a value column, got {columns!r}")
    if dt is not None and len(chosen) != 1:
        raise ValueError(f"with dt, columns must name the value column alone, got {columns!r}")
    return chosen


def _read(
    path: Path,
    dt: float | None,
    columns: list[Column] | None,
    delimiter: str | None,
    decimal: str | None,
    encoding: str | None,
) -> Samples:
    lines = Lines(path, encoding)
    record = strong_motion.read_smc(lines)  # first, since its titles may hold NUL bytes
    if record is None and lines.is_binary:
        raise ValueError("this is not a text file; save it as CSV, or load SAC and SEED with ObsPy")
    if record is None and not _is_table_under_peer_header(lines, columns, delimiter, decimal):
        record = strong_motion.read_peer(lines)
    if record is not None:
        if columns is not None:
            raise ValueError("a PEER or SMC record has no columns; leave out columns=")
        if dt is not None and not _has_step(record, dt, _SAME_STEP):
            raise ValueError(
                f"the record has its own times, whose steps are not {dt:g} "
                f"(the first is {record.times[1] - record.times[0]:g}); leave out dt="
            )
        return record
    if dt is not None:
        values = bare_values.read(lines, dt, columns[0] if columns else None, delimiter, decimal)
        return EvenSamples(values, dt)
    if columns is None:
        strong_motion.refuse_lost_header(lines, path.suffix)
    return table.read(lines, columns, delimiter, decimal)


def _is_table_under_peer_header(
    lines: Lines, columns: list[Column] | None, delimiter: str | None, decimal: str | None
) -> bool:
    """Tell whether a converter kept PEER's header above a column of times with that step."""
    header = strong_motion.peer_header(lines)
    if header is None:
        return False
    pair = columns if columns and len(columns) == 2 else None
    head = lines.shortened(2 * strong_motion.HEAD_LINES)
    try:
        start = table.read(head, pair, delimiter, decimal)
    except (ValueError, csv.Error):
        return False
    return _has_step(start, header.dt, bare_values.EVEN)


def _has_step(record: Samples, dt: float, tolerance: float) -> bool:
    lengths = np.diff(record.times)
    return bool(np.allclose([lengths.min(), lengths.max()], dt, rtol=tolerance, atol=0))
