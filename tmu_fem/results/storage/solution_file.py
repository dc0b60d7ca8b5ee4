"""A whole solution in a file: what users see of it, its windows, and its supports."""

from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from scipy import sparse
from scipy.sparse.linalg import splu

from tmu_fem.results.outputs.reactions import Supports
from tmu_fem.results.storage import factors
from tmu_fem.results.storage.archive import Reader, writing
from tmu_fem.results.storage.numbering import read_space, write_space
from tmu_fem.results.windows import Windows
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import Array

FORMAT = "tmu_fem wave solution"
VERSION = 1  # files of every earlier one must stay readable; tests/data/ keeps one of each
NORMS = ("energy", "displacement")


class Contents(NamedTuple):
    """`history` has no rows, and `cell_errors` is None, unless it is from `adapt_wave`."""

    windows: Windows
    supports: Supports
    norm: int
    error_parts: Array
    scale: float
    converged: bool
    history: Array  # (meshes, 4)
    cell_errors: Array | None  # on this rank's cells
    certified: bool


def write(path: Path, V: fem.FunctionSpace, contents: Contents) -> None:
    """Collective."""
    comm, supports = V.mesh.comm, contents.supports
    with writing(path, comm) as out:
        out.put(format=FORMAT, version=VERSION, windows=len(contents.windows.all))
        out.put(norm=NORMS[contents.norm], error_parts=contents.error_parts, scale=contents.scale)
        out.put(converged=contents.converged, history=contents.history)
        if contents.cell_errors is not None:
            out.put(cell_errors=parallel.gather(comm, contents.cell_errors))
        if contents.certified:
            out.put(certified=True)
        write_space(out, V)
        rows = np.flatnonzero(parallel.gather(comm, supports.held))
        out.put("supports/", dofs=rows, known=supports.known, ratio=float(supports.ratio))
        out.put("supports/", vectors=supports.loads)
        if supports.relaxing.size:
            out.put("supports/", relaxing=supports.relaxing)
        factors.write_forcings(out, "supports/loads/", supports.forcings)
        for k, window in enumerate(contents.windows.all):
            factors.write_window(out, f"{k}/", window)
            out.put(f"{k}/", supports=supports.tables(window))


def read(path: Path, V: fem.FunctionSpace) -> Contents:
    """Every rank reads the file, and keeps its own part. Collective."""
    comm = V.mesh.comm
    if V.element.needs_dof_transformations:
        V.mesh.topology.create_entity_permutations()  # which communicates
    with parallel.together(comm), closing(Reader(path)) as file:
        _check_version(file)
        to_own, cells = read_space(file, V)
        folders = [f"{k}/" for k in range(min(int(file("windows", int)), file.entries))]
        windows = [factors.read_window(file, folder, to_own, comm) for folder in folders]
        norm, starts = str(file("norm", str)), [window.evolution.span[0] for window in windows]
        if norm not in NORMS or starts != [0.0, *(w.evolution.span[1] for w in windows[:-1])]:
            raise file.refusal("its norm or its windows are damaged")
        rows, known = file("supports/dofs", int, "rows"), file("supports/known", bool, "rows")
        if ((rows < 0) | (rows >= to_own.shape[1])).any():
            raise file.refusal("its supports are damaged")
        loads, ratio = file("supports/vectors", float, None, "rows"), file("supports/ratio", float)
        forcings = factors.read_forcings(file, "supports/loads/", len(loads))
        sizes = [len(w.evolution.rotation) + len(w.evolution.lifts.signals) for w in windows]
        relaxing = np.empty((1, 0))
        if "supports/relaxing" in file:
            relaxing = file("supports/relaxing", float, None, None)
        if not len(relaxing) or (relaxing[0] <= 0).any():
            raise file.refusal("its supports are damaged")
        shape = 2 + len(relaxing), "rows"
        tables = [file(f"{k}/supports", float, *shape, size) for k, size in enumerate(sizes)]
        seen = (
            NORMS.index(norm),
            file("error_parts", float, 3),
            float(file("scale", float)),
            bool(file("converged", bool)),
            file("history", float, None, 4),
            file("cell_errors", float, "cells")[cells] if "cell_errors" in file else None,
            "certified" in file and bool(file("certified", bool)),
        )

    # Rows are tested with the dofs' basis functions, so they change by the inverse transpose.
    part = sparse.csr_array(to_own[:, rows])
    held = np.diff(part.indptr) > 0
    change = sparse.vstack(comm.allgather(part[np.flatnonzero(held)]), format="csc")
    factor = splu(change) if rows.size else None

    def own(array: Array) -> Array:
        """Turn an array whose first axis is by the file's rows."""
        if factor is None or not array.size:
            return array
        return factor.solve(array.reshape(rows.size, -1), "T").reshape(array.shape)

    turned = {
        id(w): own(t.swapaxes(0, 1)).swapaxes(0, 1) for w, t in zip(windows, tables, strict=True)
    }
    known = abs(change) @ ~known == 0
    supports = Supports(
        held, known, lambda w: turned[id(w)], own(loads.T).T, forcings, float(ratio), relaxing
    )
    return Contents(Windows(windows), supports, *seen)


def _check_version(file: Reader) -> None:
    if str(file("format", str)) != FORMAT:
        raise file.refusal("it is no file of sol.save")
    if not 1 <= (version := int(file("version", int))) <= VERSION:
        raise file.refusal(
            f"its format has version {version}, and this tmu_fem reads up to version {VERSION}; "
            "update tmu_fem"
        )
