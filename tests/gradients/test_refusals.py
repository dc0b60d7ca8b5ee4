"""No dependence is left out silently, and bad input is named."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from tests.gradients import cases
from tests.gradients.cases import BAND, PULSE
from tmu_fem import (
    Attenuation,
    DrivenBoundary,
    ModalDamping,
    MomentSource,
    Piecewise,
    PointSource,
    Source,
    WeakDerivative,
    linearize,
)

pytestmark = pytest.mark.filterwarnings("ignore::tmu_fem.ResolutionWarning")


def hiding_places():
    """In each, the control also occurs where it can be differentiated."""
    m = cases.string()
    k, end = m.k, fem.locate_dofs_geometrical(m.V, lambda x: x[0] > 1 - 1e-9)
    lifted, x = fem.dirichletbc(k, end, m.V), ufl.SpatialCoordinate(m.V.mesh)[0]
    t = ufl.SpatialCoordinate(mesh.create_interval(m.V.mesh.comm, 3, [0, 2]))[0]

    def locally(x):
        return np.where(abs(x[0] - 0.5) < 0.02, 10 + k.value, 10.0)

    def briefly(t):
        return float(k.value) if 0.7 < t < 0.71 else 0.0

    def field(x, t):
        return k.value * x[0] * t

    return {
        r"Dirichlet value of bcs\[0\]": {"bcs": lifted},
        r"Dirichlet value of the bc of sources\[0\]": {"sources": DrivenBoundary(lifted, PULSE)},
        r"the field of sources\[0\]": {"sources": DrivenBoundary(m.end, field=field)},
        r"the signal of sources\[0\], a Source": {"sources": Source(1.0, k * ufl.sin(t))},
        r"the signal of sources\[0\], a Driven": {"sources": DrivenBoundary(m.end, briefly)},
        r"the signal of sources\[1\]": {
            "sources": [
                Source(1.0, 1.0),
                Source(1.0, PULSE + WeakDerivative(Piecewise(briefly, 1))),
            ]
        },
        r"sources\[0\], a callable f\(x, t\)": {"sources": field},
        r"the shape of sources\[0\].* Python callable": {"sources": Source(locally, PULSE)},
        "u0 depends on controls": {"u0": locally},
        "v0 depends on controls": {"v0": locally},
        r"the shape of sources\[0\].* not its array": {"sources": Source(k.value, PULSE)},
        r"the Q of damping\[0\]": {"damping": Attenuation(locally, BAND)},
        "of depends on controls": {"of": lambda u: float(k.value) * u},
        "of depends on .* not its values": {
            "of": lambda u: fem.Constant(m.V.mesh, k.value + 0) * u
        },
        "c depends on controls": {"c": locally, "of": lambda u: k * u},
        "c has controls.* in a condition": {"c": ufl.conditional(x < k, 1.0, 2.0) * k},
        "ModalDamping depends on": {"damping": ModalDamping(0.02)},
        "with extra cannot be": {"extra": lambda t, u, du, v: k * u**3 * v * ufl.dx},
        r"controls\[0\] occurs nowhere": {"c": 1.0},
    }


def refuses_hidden_controls():
    m = cases.string()
    for words, data in hiding_places().items():
        case = m.case([m.k], **{"c": m.k} | data)
        with pytest.raises(ValueError, match=words):
            linearize(case.problem, m.k, case.points, case.times, **case.reading)
        assert m.k.value == 0.7


def test_a_control_that_hides_is_refused_by_name():
    refuses_hidden_controls()


def test_a_constant_in_a_list_of_numbers_is_refused():
    m = cases.ground(2, (2,))
    case = m.case([m.k], c=m.k, sources=Source([0.0, m.k], PULSE))
    with pytest.raises(ValueError, match="shape of sources.* ufl.as_vector"):
        linearize(case.problem, m.k, case.points, case.times)
    for source in (
        PointSource([0.3, 0.4], PULSE, [m.k, 0]),
        MomentSource([0.3, 0.4], [[m.k, 0], [0, 1]], PULSE),
    ):
        case = m.case([m.k], c=m.k, sources=source)
        with pytest.raises(ValueError, match="position or strength of sources.* shape of a Source"):
            linearize(case.problem, m.k, case.points, case.times)


def test_a_view_of_a_control_is_refused():
    m = cases.string()
    w = fem.Function(fem.functionspace(m.V.mesh, ("P", 1, (2,))))
    w.x.array[:] = 1.0
    problem = m.case([], c=w[0] + w.sub(1)).problem
    for control, words in ((w, "c holds a view of"), (w.sub(1), "is a part of a function")):
        with pytest.raises(ValueError, match=words):
            linearize(problem, control, [0.5], [1.0])


def test_the_static_state_of_a_free_body_is_refused():
    m = cases.string()
    case = m.case([m.c], bcs=(), u0="static", **m.forms)
    linear = linearize(case.problem, m.c, case.points, case.times)
    with linear, pytest.raises(ValueError, match="only for a body that is held"):
        linear.gradient(np.ones(linear.traces.shape))


def test_bad_arguments_are_named():
    m = cases.string()
    problem, other = m.case([], c=m.k * m.c).problem, mesh.create_unit_interval(m.V.mesh.comm, 2)
    good = {"problem": problem, "controls": [m.c, m.k], "points": [0.5], "times": [0.5, 1.0]}
    for words, change in {
        "must be a WaveProblem": {"problem": None},
        "at least one control": {"controls": []},
        r"controls\[1\] must be a fem.Function": {"controls": [m.c, 2 * m.k]},
        "repeats an earlier": {"controls": [m.c, m.c]},
        "another mesh": {"controls": fem.Function(fem.functionspace(other, ("P", 1)))},
        "outside the mesh": {"points": [2.0]},
        "at least one point and one time": {"times": []},
        "outside the interval": {"times": [3.0]},
        "derivative must be": {"derivative": 3},
        "tol": {"tol": -1.0},
    }.items():
        with pytest.raises(ValueError, match=words):
            linearize(**good | change)

    with linearize(**good) as linear:
        for words, call, argument in (
            (r"traces' shape \(1, 2\)", linear.gradient, np.ones(2)),
            ("weights", linear.gradient, [[1.0, np.nan]]),
            ("each of the 2 controls", linear.change, m.c),
            ("control's own space", linear.change, [m.start, 1.0]),
            (r"must have the shape \(\)", linear.change, [m.c, [1.0, 2.0]]),
        ):
            with pytest.raises(ValueError, match=words):
                call(argument)
    with pytest.raises(ValueError, match="is closed"):
        linear.gradient(linear.traces)
