"""Bad arguments get an error that names the cause. `test_ranks.py` runs these on several ranks."""

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem, mesh

from tests.support.exact_waves import mode
from tests.support.waves import box, interpolant, wall
from tmu_fem import WaveProblem, adapt_wave


def cases():
    """Return (build, V, options, the words of the error) by name."""
    domain, other, good = box(1, 6), box(1, 6), mode(1)[0]
    V, P1 = fem.functionspace(domain, ("P", 2)), basix.ufl.element("P", "interval", 1)
    problem, held = good(V), wall(V)
    prisms = fem.functionspace(box(3, 2, "prism"), ("P", 2))
    speed = interpolant(V, lambda x: 1 + x[0])
    foreign = mesh.meshtags(other, 1, np.zeros(0, np.int32), np.zeros(0, np.int32))
    own = mesh.meshtags(domain, 1, np.zeros(0, np.int32), np.zeros(0, np.int32))

    def space(element):
        return fem.functionspace(domain, element)

    def on_rank_0_only(W):
        made = good(W)
        return made if domain.comm.rank else None

    def old_speed(W):
        return WaveProblem(W, T=1, c=speed, u0=lambda x: np.cos(np.pi * x[0]))

    return {
        "no function": (problem, V, {}, "build must be a function of V, got WaveProblem"),
        "no problem": (on_rank_0_only, V, {}, "must return a WaveProblem, got NoneType"),
        "V ignored": (lambda W: problem, V, {}, "another space than the V that it was given"),
        "old condition": (lambda W: WaveProblem(W, T=1, bcs=held), V, {}, "make all from the V"),
        "old mesh": (old_speed, V, {"tol": 1e-5}, "make all from the V"),
        "tags not taken": (good, V, {"tags": own}, "build must take V and 1 tags"),
        "tags not given": (lambda W, tags: good(W), V, {}, "build must take V and 0 tags"),
        "no tags": (good, V, {"tags": [None]}, r"tags\[0\] must be MeshTags, got NoneType"),
        "other tags": (good, V, {"tags": [own, foreign]}, r"tags\[1\] are of another mesh"),
        "no space": (good, domain, {}, "V must be a dolfinx.fem.FunctionSpace, got Mesh"),
        "DG": (good, space(("DG", 1)), {}, "Lagrange space, got discontinuous P"),
        "bubbles": (good, space(("Bubble", 2)), {}, "Lagrange space, got bubble"),
        "mixed": (good, space(basix.ufl.mixed_element([P1, P1])), {}, "got a mixed space"),
        "prisms": (good, prisms, {}, "got degree 2 on prisms"),
        "tol": (good, V, {"tol": 0}, "tol must be > 0"),
        "max_unknowns": (good, V, {"max_unknowns": 0}, "max_unknowns must be at least 1"),
    }


CASES = cases()


@pytest.mark.parametrize("name", CASES)
def test_refused(name):
    build, V, options, words = CASES[name]
    with pytest.raises(ValueError, match=words):
        adapt_wave(build, V, **options)
