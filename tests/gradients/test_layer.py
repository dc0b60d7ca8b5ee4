"""Taylor tests and dot tests beside a PML, whose own terms and profile follow the controls."""

import numpy as np
import pytest

from tests.gradients import cases
from tmu_fem import PML, linearize

CASES = cases.beside_a_layer()
pytestmark = pytest.mark.filterwarnings("ignore::tmu_fem.ResolutionWarning")


@pytest.mark.parametrize("name", CASES)
def test_derivatives_agree_with_differences_and_each_other(name):
    assert cases.errors(CASES[name]()).max() < 10


def test_taylors_remainder_is_of_second_order_for_a_change_in_the_layer_alone():
    """Such a change returns next to nothing, since the layer's terms cancel those of the form."""
    m, steps = cases.string(), np.array([0.04, 0.02, 0.01])
    case = m.case([m.c], c=m.c, damping=PML([0, 0.75]))
    case.points, direction = [0.2, 0.7], cases.function(m.Q, lambda x: 1.0 * (x[0] > 0.8))
    moved = cases.moved_traces(case, [direction], steps)
    with linearize(case.problem, case.controls, case.points, case.times, tol=1e-8) as linear:
        weights = moved[0] - linear.traces
        slope = cases.dot(linear.gradient(weights), [direction])
    remainders = np.sum(weights * (moved - linear.traces), axis=(1, 2)) - steps * slope
    assert np.log2(remainders[:-1] / remainders[1:]) == pytest.approx(2, abs=0.1)
