"""The spaces that `adapt_wave` takes, and the problems that the user's `build` makes on them."""

import copy
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import basix.ufl
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from tmu_fem.problem.damping import Attenuation
from tmu_fem.problem.description import WaveProblem, check_problem
from tmu_fem.problem.sources import MomentSource, Source
from tmu_fem.results.solution import MeshStep
from tmu_fem.runtime import checks, parallel

UNEXPLAINED, NOTABLE = 3, 0.03  # a change in the norm: times the errors, and of itself

Build = Callable[..., WaveProblem]
_REMINDER = "build must make all from the V and the tags that it is given"


def check_space(V: Any) -> None:
    """Refuse all but continuous Lagrange spaces, whose degree we know how to raise."""
    if not isinstance(V, fem.FunctionSpace):
        raise ValueError(f"V must be a dolfinx.fem.FunctionSpace, got {type(V).__name__}")
    with parallel.together(V.mesh.comm):
        _check_element(V)


def _check_element(V: fem.FunctionSpace) -> None:
    element, cell = V.ufl_element(), V.mesh.topology.cell_name()
    if element.is_mixed or V.component():
        found = "a mixed space, or a part of a space"
    elif element.is_symmetric:
        found = "a space of symmetric tensors"
    elif element.family_name != "P" or element.discontinuous:
        found = "discontinuous " * (element.family_name == "P") + f"{element.family_name} elements"
    elif cell in ("prism", "pyramid") and element.degree > 1:
        found = f"degree {element.degree} on {cell}s, where DOLFINx has no higher one"
    else:
        return
    raise ValueError(
        f"adapt_wave raises the degree of a scalar or vector Lagrange space, got {found}"
    )


def checked_tags(V: fem.FunctionSpace, tags: Any) -> tuple[MeshTags, ...]:
    """Return one or several mesh tags as a tuple."""
    listed = tuple(tags) if isinstance(tags, list | tuple) else (tags,)
    for number, each in enumerate(listed):
        if not isinstance(each, MeshTags):
            raise ValueError(f"tags[{number}] must be MeshTags, got {type(each).__name__}")
        if each.topology is not V.mesh.topology._cpp_object:
            raise ValueError(f"tags[{number}] are of another mesh than V's")
    return listed


def check_build(build: Any, tags: tuple[MeshTags, ...]) -> None:
    """Refuse what cannot be called with V and the tags."""
    if not callable(build):
        raise ValueError(f"build must be a function of V, got {type(build).__name__}")
    try:
        inspect.signature(build, follow_wrapped=False).bind(None, *tags)
    except TypeError as error:
        raise ValueError(
            f"build must take V and {len(tags)} tags, as many as `tags` holds: {error}"
        ) from None


def degree_of(V: fem.FunctionSpace) -> int:
    return int(V.ufl_element().degree)


def raised(V: fem.FunctionSpace, mesh: Mesh) -> fem.FunctionSpace:
    """Return the space of one degree more, on a mesh."""
    variant, cell = V.ufl_element().lagrange_variant, V.mesh.basix_cell()
    if variant == basix.LagrangeVariant.unset:
        variant = basix.LagrangeVariant.gll_warped
    element = basix.ufl.element("P", cell, degree_of(V) + 1, variant, shape=V.value_shape or None)
    return fem.functionspace(mesh, element)


def built(build: Build, V: fem.FunctionSpace, tags: tuple[MeshTags, ...]) -> WaveProblem:
    """Return the user's problem on V. Collective.

    `build` may communicate, so its errors are left to `parallel.in_step`.
    """
    problem = build(V, *tags)
    with parallel.together(V.mesh.comm):
        if not isinstance(problem, WaveProblem):
            raise ValueError(f"build must return a WaveProblem, got {type(problem).__name__}")
        if problem.V is not V:
            raise ValueError(
                "build returned a WaveProblem on another space than the V that it was given; make "
                "the forms, functions and boundary conditions from that V and from V.mesh"
            )
    check_problem(problem)
    if any(isinstance(source, MomentSource) for source in problem.sources):
        raise ValueError(
            "adapt_wave takes no MomentSource, whose wave has no finite energy to converge in; "
            "spread it, as Source(inner(tensor * bump, grad(v)) * dx, signal)"
        )
    return problem


@contextmanager
def blaming_build(space: str) -> Iterator[None]:
    """Add to an error that it came with a `space` which the user has not seen."""
    try:
        yield
    except Exception as error:
        if not any(_REMINDER in note for note in getattr(error, "__notes__", ())):
            error.add_note(f"raised when adapt_wave tried {space}; {_REMINDER}")
        raise


def check_same_problem(before: MeshStep | None, norm: float, error: float) -> None:
    """Warn of a norm on a finer mesh that the errors do not explain, as with the first's tags."""
    if before is None:
        return
    explained = max(UNEXPLAINED * (before.error + error), NOTABLE * before.norm)
    if abs(norm - before.norm) > explained:
        checks.warn(
            f"the norm went from {before.norm:.3g} to {norm:.3g} on a finer mesh, which the errors "
            "do not explain; unless the first missed narrow data, build does not take all from its "
            "arguments: give any mesh tags as `tags`",
            UserWarning,
        )


def with_finer_rules(richer: WaveProblem, problem: WaveProblem) -> WaveProblem:
    """Return the richer problem, with finer quadrature wherever it has the other's fixed rule.

    Both would share the error of that rule, and one that lumps the mass would make it singular.
    """
    least = 2 * degree_of(richer.V)

    def finer(item: Any, other: Any) -> Any:
        if isinstance(item, Source) and isinstance(other, Source):
            return Source(finer(item.shape, other.shape), item.signal)
        if isinstance(item, Attenuation) and isinstance(other, Attenuation):
            return Attenuation(item.Q, item.band, finer(item.part, other.part))
        if not (isinstance(item, ufl.Form) and isinstance(other, ufl.Form)):
            return item
        rules = [_rule(integral) for integral in other.integrals()]
        return ufl.Form([_finer(i, least) if _rule(i) in rules else i for i in item.integrals()])

    result = copy.copy(richer)
    result.stiffness = finer(richer.stiffness, problem.stiffness)
    result.mass = finer(richer.mass, problem.mass)
    for name in ("damping", "sources"):
        items, others = getattr(richer, name), getattr(problem, name)
        if len(items) == len(others):
            setattr(result, name, tuple(map(finer, items, others)))
    return result


def _rule(integral: ufl.Integral) -> tuple[Any, ...]:
    data = integral.metadata()
    points = len(data.get("quadrature_weights", ()))
    return data.get("quadrature_rule"), data.get("quadrature_degree"), points


def _finer(integral: ufl.Integral, least: int) -> ufl.Integral:
    elements = ufl.algorithms.extract_elements(integral)
    if not integral.metadata() or any(element.has_custom_quadrature for element in elements):
        return integral  # UFL chooses the rule, or a coefficient is known only at its points
    degree = max(integral.metadata().get("quadrature_degree", 0) + 2, least)
    return integral.reconstruct(metadata={"quadrature_degree": degree})
