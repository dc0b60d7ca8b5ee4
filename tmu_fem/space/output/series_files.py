"""Give the files of a time series their names. Existing ones are replaced only by complete ones.

DOLFINx derives the names of frames in a way that loses what follows a dot, and lets two series
collide. So it writes under one plain name, in a new folder, and the files are renamed from there:
the frames of `a.pvd` are `a.pvd.000000.pvtu`, with the pieces `a.pvd.000000.p0.vtu`.
"""

import os
import re
import xml.etree.ElementTree as ET
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import quote, unquote
from xml.sax.saxutils import escape, quoteattr

from mpi4py import MPI

from tmu_fem.runtime import drafts
from tmu_fem.runtime import parallel

_DRAFT = "series"
# The arrays that DOLFINx itself puts into .pvd and .bp files.
_RESERVED = re.compile(r"vtk[A-Z]\w*|NumberOf(Nodes|Cells)|geometry|connectivity|types|step|TIME")


def check_field_name(name: object, taken: Collection[str]) -> None:
    """Refuse a name that some format cannot hold, or uses for something else."""
    if not isinstance(name, str) or not name or not name.isprintable() or name != name.strip():
        raise ValueError(
            f"a field's name must be printable text with no space at either end, got {name!r:.60}"
        )
    if name in taken or _RESERVED.fullmatch(name):
        raise ValueError(f"the file has its own array named {name!r}; give the field another name")


def draft_name(name: str, path: Path) -> str:
    """Return a field's name in the draft. For `.xdmf` it is also a path in HDF5 and in XPath."""
    return quote(name, safe="").replace(".", "%2E") if path.suffix == ".xdmf" else name


@contextmanager
def draft(path: Path, comm: MPI.Intracomm) -> Iterator[Path]:
    """Yield a path in a new folder beside `path`; on success, move what it holds into place."""
    with parallel.together(comm):
        if comm.rank == 0:
            if path.is_dir() and path.suffix != ".bp":
                raise ValueError(f"cannot write {path}: it is a folder")
            path.parent.mkdir(parents=True, exist_ok=True)
    with drafts.folder_beside(path, comm) as folder:
        index = folder / (_DRAFT + path.suffix)
        yield index
        comm.barrier()
        with parallel.together(comm):
            if comm.rank == 0:
                _publish(index, path)


def _publish(index: Path, path: Path) -> None:
    """Move a series into place: first the data, then the file that names them."""
    renamers = {".pvd": _rename_frames, ".xdmf": _rename_heavy_data}
    names = renamers[path.suffix](index, path) if path.suffix in renamers else {}
    moves = {index.with_name(old): path.with_name(new) for old, new in names.items()}
    # An earlier series may have had more frames or ranks.
    frame = re.compile(re.escape(path.name) + r"\.\d{6,}\.(pvtu|p\d+\.vtu)")
    surplus = set(filter(frame.fullmatch, os.listdir(path.parent))) - set(names.values())
    drafts.replace(moves | {index: path}, map(path.with_name, surplus))


def _rename_frames(index: Path, path: Path) -> dict[str, str]:
    """Put the final names into a `.pvd` file and its frames. Return the moves that they need."""
    moves, series = {}, ET.parse(index)
    for number, entry in enumerate(series.iter("DataSet")):
        old, stem = entry.attrib["file"], f"{path.name}.{number:06}"
        frame = ET.parse(index.with_name(old))
        for rank, piece in enumerate(frame.iter("Piece")):
            source = piece.attrib["Source"]
            if any(">" in array.get("Name", "") for array in frame.iter("PDataArray")):
                # DOLFINx leaves it bare, and VTK looks for an array's numbers after the first one.
                ET.parse(index.with_name(source)).write(index.with_name(source), "utf-8")
            moves[source] = piece.attrib["Source"] = f"{stem}.p{rank}.vtu"
        moves[old] = entry.attrib["file"] = f"{stem}.pvtu"
        frame.write(index.with_name(old), "utf-8", xml_declaration=True)
    series.write(index, "utf-8", xml_declaration=True)
    return moves


def _rename_heavy_data(index: Path, path: Path) -> dict[str, str]:
    """Do the same for an `.xdmf` file, whose readers split names at : and |, and trim them."""
    old = f"{_DRAFT}.h5"
    new = re.sub(r"[:|]|^\s", lambda match: f"%{ord(match[0]):02X}", f"{path.stem}.h5")
    text = index.read_text("utf-8").replace(f">{old}:", f">{escape(new)}:")
    text = re.sub(r' Name="([\w%~-]+)"', lambda name: f" Name={quoteattr(unquote(name[1]))}", text)
    index.write_text(text, "utf-8")
    return {old: new}
