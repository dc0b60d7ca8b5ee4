"""Write functions for ParaView."""

import itertools
import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem, io
from dolfinx.mesh import Mesh

from tmu_fem.space import elements, fields
from tmu_fem.space.series_files import draft

_TOP_DEGREE = {"pyramid": 1, "prism": 2}  # beyond these, DOLFINx has no order of nodes for VTK

Frame = tuple[float, list[fem.Function]]


def write_series(path: str | os.PathLike[str], frames: Iterable[Frame]) -> None:
    """Write frames (time, named functions on one space) as one time series. Collective."""
    frames = iter(frames)
    first = next(frames)
    V, path = first[1][0].function_space, Path(path)
    suffixes = (".pvd", ".xdmf", ".bp") if dolfinx.has_adios2 else (".pvd", ".xdmf")
    if path.suffix not in suffixes:
        raise ValueError(f"cannot write {path}: the name must end in {' or '.join(suffixes)}")
    elements.require_point_values(V.ufl_element(), f"writing {path}")
    space = _drawable(V, path.suffix)
    outputs = [fem.Function(space, name=u.name) for u in first[1]]

    with draft(path, V.mesh.comm) as temporary:
        _write(temporary, itertools.chain([first], frames), outputs)


def _write(path: Path, frames: Iterable[Frame], outputs: list[fem.Function]) -> None:
    """The file object must not outlive this call: a `VTKFile` writes again when it is freed."""
    space = outputs[0].function_space
    with _open(path, outputs) as file:
        if path.suffix == ".xdmf":
            _write_mesh(file, space.mesh)
        for time, functions in frames:
            for output, u in zip(outputs, functions, strict=True):
                output.x.array[:] = fields.interpolate(space, _padded(u), u.name).x.array
            if path.suffix == ".bp":
                file.write(time)
            for part in {".pvd": [outputs], ".xdmf": outputs}.get(path.suffix, []):
                file.write_function(part, time)


def _write_mesh(file: io.XDMFFile, mesh: Mesh) -> None:
    try:
        file.write_mesh(mesh)
    except RuntimeError as error:
        if "Could not find" not in str(error):  # a name in the format for this cell
            raise
        raise ValueError(
            f"DOLFINx cannot write {mesh.topology.cell_name()} cells of degree "
            f"{mesh.geometry.cmaps[0].degree} to .xdmf; use .pvd"
        ) from error


def _padded_shape(shape: fields.Shape) -> fields.Shape:
    """Return the shape of a vector or a tensor in 3D, or else that of a plain list."""
    fits = len(shape) <= 2 and max(shape, default=0) <= 3
    return (3,) * len(shape) if fits else (math.prod(shape),)


def _padded(u: Any) -> Any:
    """Return u with that shape. DOLFINx would put a 2 × 2 tensor into the first four of nine."""
    shape = _padded_shape(u.ufl_shape)
    if shape == u.ufl_shape:
        return u
    entries = np.zeros(shape, object)
    for k, index in enumerate(np.ndindex(u.ufl_shape)):
        entries[index if len(index) == len(shape) else k] = u[index]
    return ufl.as_tensor(entries.tolist())


def _drawable(V: fem.FunctionSpace, suffix: str) -> fem.FunctionSpace:
    """Return a Lagrange space that the format can hold."""
    mesh, element = V.mesh, V.ufl_element()
    geometry = mesh.ufl_domain().ufl_coordinate_element()
    if suffix == ".xdmf":
        family, degree, variant = "P", geometry.degree, geometry.lagrange_variant
    else:
        continuous = element in ufl.H1 and not elements.has_derivative_dofs(element)
        pieces = 2 if element.polyset_type == basix.PolysetType.macroedge else 1
        family = "P" if continuous else "DG"
        degree = max(pieces * element.embedded_superdegree, geometry.degree)
        degree = min(degree, _TOP_DEGREE.get(mesh.topology.cell_name(), degree))
        variant = basix.LagrangeVariant.equispaced  # where VTK has its nodes
    shape = _padded_shape(V.value_shape) or None
    return fem.functionspace(
        mesh, basix.ufl.element(family, mesh.basix_cell(), degree, variant, shape=shape)
    )


def _open(path: Path, functions: list[fem.Function]) -> Any:
    comm = functions[0].function_space.mesh.comm
    if path.suffix == ".bp":
        return io.VTXWriter(comm, path, functions, "BP4")
    return (io.VTKFile if path.suffix == ".pvd" else io.XDMFFile)(comm, path, "w")
