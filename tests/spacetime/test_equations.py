"""Any stiffness, mass and damping: rates against closed forms. Also runs under mpiexec."""

import numpy as np
import pytest
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

from tests.spacetime import equations, test_interfaces
from tests.support.oracles import rate
from tmu_fem import ModalPropagator, solve_spacetime, spacetime_forms


def solved(equation, n, degree, propagator=None):
    """Return the true relative error, having checked the result's own figures."""
    options = {"mesh": equation.mesh(n), "degree": degree, "propagator": propagator}
    sol = solve_spacetime(equation.problem, **options)
    error, norm = equation.measured(sol)
    assert sol.error == pytest.approx(error, rel=0.01)
    assert sol.norm == pytest.approx(norm, rel=1e-6)
    return error / norm


@pytest.mark.parametrize("make", equations.ON_A_LINE + equations.IN_THE_PLANE)
def test_the_rate_is_optimal(make):
    equation = make()
    modes = ModalPropagator(equation.problem, tol=1e-6)
    counts = (6, 12) if make in equations.ON_A_LINE else (2, 4)
    for degree in (1, 2) if make in (equations.layers, equations.impedance_ends) else (2,):
        errors = [solved(equation, n, degree, modes) for n in counts]
        assert rate(errors) == pytest.approx(degree, abs=0.2)
        assert errors[-1] < 0.3**degree


def test_the_forms_are_plain_and_definite():
    equation = equations.mass_on_a_spring()
    W = fem.functionspace(equation.mesh(6), ("P", 2))
    a, L, bcs = spacetime_forms(equation.problem, W)
    A = fem.assemble_matrix(fem.form(a), bcs=bcs).to_dense()
    assert pytest.approx(A.T) == A and np.linalg.eigvalsh(A).min() > 0
    options = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-11}
    u = LinearProblem(a, L, bcs=bcs, petsc_options_prefix="st_", petsc_options=options).solve()
    x, t, _ = W.tabulate_dof_coordinates().T
    assert u.x.array == pytest.approx(np.sin(2 * x) * np.cos(2 * t), abs=2e-3)


def test_a_propagator_of_ones_own_gives_u_third():
    equation, omega = equations.coupled_strings(), np.array([np.pi, np.hypot(np.pi, 4)])

    def modes(x, t):
        phases, signs = np.outer(t, omega), np.array([[1, 1], [1, -1]])
        y, rate = np.cos(phases) @ signs, -omega * np.sin(phases) @ signs
        shape, slope = np.sin(np.pi * x), np.pi * np.cos(np.pi * x)
        return shape * rate, (slope * y)[..., None], shape * y

    assert solved(equation, 6, 2, modes) == pytest.approx(solved(equation, 6, 2), rel=1e-4)
    with pytest.raises(ValueError, match=r"must return \(u_t, gradient, u\)"):
        solve_spacetime(equation.problem, propagator=lambda x, t: modes(x, t)[:2])


def test_results_hold_vectors(tmp_path):
    equation, t = equations.coupled_strings(), np.linspace(0, 1, 5)
    sol = solve_spacetime(equation.problem, degree=2, tol=0.01)
    exact = [[float(part) for part in equation.exact(0.5, time)] for time in t]
    assert sol.converged and sol.at([0.5], t) == pytest.approx(np.array([exact]), abs=2e-3)
    assert sol.history[-1].unknowns == sol.function.x.index_map.size_global * 2
    assert sol.function.ufl_shape == (2,)
    axes = sol.plot(component=1, mesh=False)
    assert axes.images[0].get_array()[0].max() == pytest.approx(0, abs=1e-3)
    axes.figure.clear()
    with pytest.raises(ValueError, match="component must be from 0 to 1"):
        sol.plot(component=2)
    sol.write(tmp_path / "u.xdmf")
    assert 'AttributeType="Vector"' in (tmp_path / "u.xdmf").read_text()


def test_an_older_result_builds_its_vectors_again():
    equation = equations.coupled_strings()
    options = {"degree": 2, "propagator": ModalPropagator(equation.problem, tol=0.01)}
    first, *_, last = (
        solve_spacetime(equation.problem, mesh=equation.mesh(2), **options) for _ in range(6)
    )
    assert list(equation.measured(first)) == pytest.approx(list(equation.measured(last)))


def test_the_same_on_three_ranks(script):
    script(__file__, ranks=3)


if __name__ == "__main__":
    for make in (equations.layers, equations.steel_on_rollers, equations.membrane_on_springs):
        assert solved(make(), 6 if make in equations.ON_A_LINE else 2, 2) < 0.3
    test_interfaces.test_a_thin_layer_is_followed_or_named()
