"""Write functions for ParaView."""

import math
import os
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from tmu_fem.runtime import drafts
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.space import elements, fields
from tmu_fem.space.output import series_writers
from tmu_fem.space.cells import CellPoints
from tmu_fem.space.interpolation import set_dofs
from tmu_fem.space.quantities import Of, Quantity
from tmu_fem.space.output.series_files import check_field_name, draft, draft_name

_TOP_DEGREE = {"pyramid": 1, "prism": 2}  # beyond these, DOLFINx has no order of nodes for VTK
_INSIDE = 1e-6  # of the way to a cell's midpoint: beyond a mesher's rounding, and its square is nil
# FFCx rounds basis functions within 1e-6 of 1, which would move such a point back onto its node.
_UNROUNDED = {"table_rtol": 1e-14, "table_atol": 1e-14}

Frame = tuple[float, list[fem.Function]]


def named_quantities(
    V: fem.FunctionSpace, given: Mapping[str, Of] | None, taken: Collection[str]
) -> dict[str, Quantity]:
    """Check the `fields` that a user wants written beside those with the `taken` names."""
    given, comm = {} if given is None else given, V.mesh.comm
    with parallel.together(comm):
        if not isinstance(given, Mapping):
            kind = type(given).__name__
            raise ValueError(f'fields must be a dict such as {{"stress": stress}}, got {kind}')
        for name, of in given.items():
            check_field_name(name, taken)
            if of is None:
                raise ValueError(f"fields[{name!r}] must be a function of u, got None")
    names = comm.bcast(list(given))  # in one order, even if they came from a set
    if comm.allreduce(set(names) != set(given)):
        raise ValueError("fields must have the same names on every rank")
    return {name: Quantity(V, given[name], f"fields[{name!r}]") for name in names}


def write_series(
    path: str | os.PathLike[str],
    frames: Iterable[Frame],
    quantities: Mapping[str, Quantity] | None = None,
) -> None:
    """Write frames (time, named functions on one space) as one time series. Collective.

    The `quantities` of each frame's first function are written too. They may jump between cells,
    and a file has one set of nodes, so with them all functions get the nodes of a DG space.
    """
    quantities = quantities or {}
    frames = iter(frames)
    first = next(frames)
    V = first[1][0].function_space
    comm = V.mesh.comm
    path = _checked_path(path, comm)
    elements.require_point_values(V.ufl_element(), f"writing {path}")
    space = _drawable(
        V, path.suffix, V.value_shape, jumps=bool(quantities) and path.suffix != ".xdmf"
    )
    outputs = [fem.Function(space, name=u.name) for u in first[1]]
    for name, quantity in quantities.items():
        space = _drawable(V, path.suffix, quantity.expression.ufl_shape, jumps=True)
        outputs.append(fem.Function(space, name=draft_name(name, path)))

    def filled_times() -> Iterator[float]:
        frame: Frame | None = first
        while frame is not None:
            with parallel.together(comm):
                _fill(outputs, frame[1], list(quantities.values()))
            yield frame[0]
            with parallel.together(comm):
                frame = next(frames, None)
            with parallel.together(comm):
                release_interrupt()

    # Ctrl-C reaches the ranks at different places, and they must leave the writer at the same one.
    with drafts.interrupts_held() as release_interrupt, draft(path, comm) as temporary:
        series_writers.write(temporary, outputs, filled_times())


def _checked_path(path: str | os.PathLike[str], comm: MPI.Intracomm) -> Path:
    suffixes = (".pvd", ".xdmf", ".bp") if dolfinx.has_adios2 else (".pvd", ".xdmf")
    with parallel.together(comm):
        if not isinstance(path, str | os.PathLike):
            raise ValueError(f"path must be a file's name, got {path!r:.60}")
        path = Path(path)
        if path.suffix not in suffixes:
            raise ValueError(f"cannot write {path}: the name must end in {' or '.join(suffixes)}")
    if len(set(comm.allgather(path.suffix))) > 1:
        raise ValueError("path must be the same on every rank")
    return path


def _fill(
    outputs: list[fem.Function], functions: list[fem.Function], quantities: Sequence[Quantity]
) -> None:
    """Put the functions into the first outputs, and the quantities into the rest."""
    for output, u in zip(outputs, functions, strict=False):
        output.x.array[:] = fields.interpolate(output.function_space, _padded(u), u.name).x.array
    for output, quantity in zip(outputs[len(functions) :], quantities, strict=True):
        quantity.u.x.array[:] = functions[0].x.array
        _set_from_inside(output, _padded(quantity.expression), quantity.name)


def _set_from_inside(output: fem.Function, expression: Any, name: str) -> None:
    """Give each node the limit from within its cell, by extrapolation from two points near it.

    At the node itself, a `conditional` on x would give both cells of an interface one material.
    """
    V = output.function_space
    midpoint = basix.geometry(V.mesh.basix_cell()).mean(axis=0)

    def sample(nodes: CellPoints) -> Array:
        step = _INSIDE * (midpoint - nodes.points)
        inside = nodes.at(np.vstack([nodes.points + step, nodes.points + 2 * step]))
        near, far = np.split(inside.evaluate(expression, options=_UNROUNDED), 2, axis=1)
        return (2 * near - far).reshape(-1, len(step), V.value_size)

    with np.errstate(invalid="ignore"):
        set_dofs(output, sample, name)
    output.x.scatter_forward()
    fields.require_finite(V.mesh, output.x.array, name)


def _padded_shape(shape: fields.Shape) -> fields.Shape:
    """Return the shape of a vector or a tensor in 3D, or else that of a plain list."""
    fits = len(shape) <= 2 and max(shape, default=0) <= 3
    return (3,) * len(shape) if fits else (max(math.prod(shape), 3),)


def _padded(u: Any) -> Any:
    """Return u with that shape. DOLFINx would put a 2 × 2 tensor into the first four of nine."""
    shape = _padded_shape(u.ufl_shape)
    if shape == u.ufl_shape:
        return u
    entries = np.zeros(shape, object)
    for k, index in enumerate(np.ndindex(u.ufl_shape)):
        entries[index if len(index) == len(shape) else k] = u[index]
    return ufl.as_tensor(entries.tolist())


def _drawable(
    V: fem.FunctionSpace, suffix: str, shape: fields.Shape, jumps: bool
) -> fem.FunctionSpace:
    """Return a Lagrange space like V that the format can hold, for values of this shape."""
    mesh, element = V.mesh, V.ufl_element()
    geometry = mesh.ufl_domain().ufl_coordinate_element()
    if suffix == ".xdmf" and jumps:  # it has values at shared nodes, or one for each cell
        family, degree, variant = "DG", 0, basix.LagrangeVariant.unset
    elif suffix == ".xdmf":
        family, degree, variant = "P", geometry.degree, geometry.lagrange_variant
    else:
        continuous = element in ufl.H1 and not elements.has_derivative_dofs(element)
        pieces = 2 if element.polyset_type == basix.PolysetType.macroedge else 1
        family = "P" if continuous and not jumps else "DG"
        degree = max(pieces * element.embedded_superdegree, geometry.degree)
        degree = min(degree, _TOP_DEGREE.get(mesh.topology.cell_name(), degree))
        variant = basix.LagrangeVariant.equispaced  # where VTK has its nodes
    padded = _padded_shape(shape) or None
    return fem.functionspace(
        mesh, basix.ufl.element(family, mesh.basix_cell(), degree, variant, shape=padded)
    )
