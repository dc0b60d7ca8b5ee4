"""Values that have no meaning, and arrays that change after they were given."""

import numpy as np
import pytest

from tmu_fem import Impulse, Piecewise, Ricker, Samples, WeakDerivative, read_samples, solve_ode

PULSE = Ricker(1.0)


@pytest.mark.parametrize("bad", [True, np.True_, 1j, "1", b"1", np.nan, {}])
@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("frequency", Ricker),
        ("delay", lambda bad: Ricker(1, bad)),
        ("time", Impulse),
        ("weight", lambda bad: Impulse(0, bad)),
        ("load", lambda bad: Piecewise(bad, [])),
        ("breaks", lambda bad: Piecewise(1, [bad])),
        ("load", WeakDerivative),
        ("times", lambda bad: Samples([False, bad], [1, 2])),
        ("load", lambda bad: PULSE + bad),
        ("factor", lambda bad: PULSE * bad),
        ("divisor", lambda bad: PULSE / bad),
        ("dt", lambda bad: read_samples("f", dt=bad)),
        ("delimiter", lambda bad: read_samples("f", delimiter=bad)),
        ("decimal", lambda bad: read_samples("f", decimal=bad)),
        ("encoding", lambda bad: read_samples("f", encoding=bad)),
    ],
)
def test_no_number_is_coerced(name, call, bad):
    with pytest.raises(ValueError, match=name):
        call(bad)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("divisor", lambda: PULSE / 0),
        ("class Ricker", lambda: PULSE + Ricker),
        ("frequency", lambda: Ricker(1e-320)),
        ("t must", lambda: PULSE(1j)),
        ("t must", lambda: Samples([0, 1], [1, 2])("0.5")),
        ("values", lambda: Samples([0, 1], ["1", "2"])),
        ("path", lambda: read_samples(3)),
        ("columns", lambda: read_samples("f", columns=(False, True))),
        ("columns", lambda: read_samples("f", columns=(0, 1.5))),
        ("columns", lambda: read_samples("f", columns={"t", "f"})),
        ("columns", lambda: read_samples("f", columns=b"ab")),
        ("columns", lambda: read_samples("f", columns=1.0, dt=1)),
    ],
)
def test_other_values_without_meaning(name, call):
    with pytest.raises(ValueError, match=name):
        call()


def test_a_load_does_not_change_with_what_it_was_made_of():
    times, values, level = np.array([0.0, 1.0]), np.array([1.0, 1.0]), np.array(1.0)
    record = Samples(times, values)
    times[:], values[:] = 7, 7
    piecewise = Piecewise(record, [])
    loads = [1 * record, 1 * piecewise, Piecewise(level, []), 0 * PULSE + level]
    weak = WeakDerivative(record)  # an impulse of 1 at t = 0
    solution = solve_ode(record, mu=0, T=1, cells=2, degree=2)
    record.values *= 5
    piecewise.f.values[:], level[()] = 7, 7

    def end(f):
        return solve_ode(f, mu=0, T=1, cells=2, degree=2)(1.0)

    assert [solution(1.0), *map(end, loads)] == pytest.approx([0.5] * 5)
    assert [end(weak), end(record)] == pytest.approx([1, 2.5])
