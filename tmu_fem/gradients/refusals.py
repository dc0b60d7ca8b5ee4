"""Find the controls where we cannot differentiate by them, and say so.

UFL shows its functions and constants. Dirichlet conditions and Python callables do not, so they are
read twice, once with the control made NaN. Nothing shows a copy that was made beforehand.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.traversal import unique_pre_traversal

from tmu_fem.gradients.controls import Control, swapped, values, variables
from tmu_fem.loads import WeakDerivative
from tmu_fem.loads.callables import vectorised
from tmu_fem.problem.description import WaveProblem
from tmu_fem.runtime import parallel
from tmu_fem.runtime.checks import Array
from tmu_fem.runtime.kept import digest
from tmu_fem.space import fields
from tmu_fem.space.fingerprint import fingerprint
from tmu_fem.space.quadrature import quadrature_for
from tmu_fem.space.quantities import Of
from tmu_fem.volterra.forcing import open_terms

SIGNAL_TIMES = 2001  # as many as find the shortest pulse that a solve does
FIELD_TIMES, FIELD_POINTS = 201, 2000  # at which a callable f(x, t) is read

AS_UFL = "a Python callable hides it, so write that as a UFL expression of the control"
AS_SHAPE = "put the control in the shape of a Source, with a signal that does not hold it"
AS_VECTOR = "use the control itself and not its array, and join components with ufl.as_vector"
AS_PENALTY = "give that condition as a stiff spring in the stiffness, with a Source on its facets"

Reader = tuple[str, str, Callable[[], Any]]  # a place, the remedy, and what gives its numbers


def check_expressions(places: dict[str, Any], controls: Sequence[Control]) -> None:
    """Refuse what UFL would take for a constant in the named forms and expressions."""
    for control in controls:
        own = values(control.variable)
        for place, item in places.items():
            others = (other for other in variables(item) if other is not control.variable)
            if any(np.may_share_memory(own, values(other)) for other in others):
                raise ValueError(
                    f"{place} holds a view of {control.name}, such as its .sub(i), which UFL takes "
                    "for another function; take parts with ufl.split or an index"
                )
            if any(map(control.is_in, _conditions(item))):
                raise ValueError(
                    f"{place} has {control.name} in a condition, where it has no derivative; use "
                    "ufl.max_value, ufl.min_value, or a smooth step such as ufl.tanh"
                )


def check_hidden(
    problem: WaveProblem, of: Of | None, controls: Sequence[Control], sources_only: bool
) -> None:
    """Refuse a control that enters other than through UFL, or through a signal. Collective."""
    u = fields.zero(problem.V)
    readers = list(_readers(problem))
    if callable(of):
        readers.append(("of", "use the control itself there, and not its values", lambda: of(u)))
    for place, remedy, read in readers:
        if sources_only and "sources[" not in place:
            continue
        before = _summary(_quietly(read))
        for control in controls:
            with swapped([(values(control.variable), np.nan)]):
                after = _quietly(read)
            with parallel.together(problem.V.mesh.comm):
                if _summary(after) != before:
                    raise ValueError(
                        f"{place} depends on {control.name}, and cannot be differentiated; {remedy}"
                    )


def _conditions(item: Any) -> Iterator[Any]:
    if isinstance(item, ufl.Form):
        for integral in item.integrals():
            yield from _conditions(integral.integrand())
    elif fields.is_ufl(item):
        yield from (n for n in unique_pre_traversal(item) if isinstance(n, ufl.classes.Condition))


def _readers(problem: WaveProblem) -> Iterator[Reader]:
    """Yield one for each datum that is not UFL in space. The parts' attributes tell the kind."""
    V, T = problem.V, problem.T
    data = [(name, name, getattr(problem, name)) for name in ("c", "u0", "v0")]
    data += [(f"bcs[{number}]", "bc", bc) for number, bc in enumerate(problem.bcs)]
    for group in ("sources", "damping"):
        for number, part in enumerate(getattr(problem, group)):
            place = f"{group}[{number}], a {type(part).__name__},"
            if callable(part) and not isinstance(part, ufl.Form):
                data.append((f"{group}[{number}], a callable f(x, t),", "field", part))
            elif not isinstance(part, ufl.Form):
                data += [(f"the {name} of {place}", name, x) for name, x in vars(part).items()]

    for place, kind, item in data:
        if isinstance(item, fem.DirichletBC):
            yield f"the Dirichlet value of {place}", AS_PENALTY, partial(_held, V, item)
        elif kind == "signal" and item is not None:
            yield place, AS_SHAPE, partial(_in_time, item, T)
        elif kind == "_copied":
            yield place.replace(kind, "position or strength"), AS_SHAPE, partial(_digest, item)
        elif kind == "field" and callable(item):
            yield place, AS_SHAPE, partial(_in_both, V, item, T)
        elif isinstance(item, np.ndarray | list | tuple):
            yield place, AS_VECTOR, partial(_digest, item)
        elif callable(item) and not isinstance(item, ufl.Form) and not fields.is_ufl(item):
            yield place, AS_UFL, partial(_in_space, V, item)


def _quietly(read: Callable[[], Any]) -> Any:
    """An error counts as a result. A solve reports one that the data have by themselves."""
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        try:
            return read()
        except Exception as error:
            return type(error)


def _summary(result: Any) -> Any:
    if fields.is_ufl(result):
        return fingerprint(result), sorted(digest(values(item)) for item in variables(result))
    return result if isinstance(result, bytes | list | type) else None


def _held(V: fem.FunctionSpace, bc: fem.DirichletBC) -> bytes:
    index_map = V.dofmap.index_map
    entries = np.zeros(V.dofmap.index_map_bs * (index_map.size_local + index_map.num_ghosts))
    bc.set(entries)
    return digest(entries)


def _in_time(signal: Any, T: float) -> list[Any]:
    results: list[Any] = []
    for _, term, breaks in open_terms(signal, 1.0, np.empty(0)):
        if isinstance(term, WeakDerivative):
            results += _in_time(term.g, T)
        elif fields.is_ufl(term):
            results.append(_summary(term))
        elif callable(term):
            times = np.append(np.linspace(0, T, SIGNAL_TIMES), (breaks[1:] + breaks[:-1]) / 2)
            results.append(digest(vectorised(term, "a signal")(times[(times > 0) & (times < T)])))
        else:
            results.append(fingerprint(term))
    return results


def _in_space(V: fem.FunctionSpace, field: Callable[[Array], Any]) -> list[bytes]:
    return [_digest(field(x.copy())) for x in _points(V) if x.size]


def _in_both(V: fem.FunctionSpace, field: Callable[[Array, float], Any], T: float) -> list[bytes]:
    x = np.hstack(_points(V))
    few = x[:, :: x.shape[1] // FIELD_POINTS + 1]
    times = np.linspace(0, T, FIELD_TIMES).tolist()
    probes = [(x, T / 2), *((few, t) for t in times)] if x.size else []
    return [_digest(field(points.copy(), t)) for points, t in probes]


def _points(V: fem.FunctionSpace) -> list[Array]:
    return [quadrature_for(V).x(), V.mesh.geometry.x.T]


def _digest(result: Any) -> bytes:
    parts = result if isinstance(result, list | tuple) else [result]
    return digest(*(np.asarray(part, float) for part in parts))
