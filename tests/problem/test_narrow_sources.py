"""Sources that the mesh's quadrature cannot resolve."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

from tests.support.waves import box
from tmu_fem import (
    AccuracyWarning,
    Source,
    WaveProblem,
    solve_wave,
)


@pytest.mark.parametrize("kind", ["callable", "ufl", "f(x, t)"])
@pytest.mark.parametrize(("dim", "width"), [(1, 0.003), (1, 0.01), (2, 0.01)])
def test_a_source_narrower_than_the_quadrature_is_reported(kind, dim, width):
    def total(width):
        """With free sides and a load of 2 in all, the integral of u(1) is 1 in any space."""
        V = fem.functionspace(box(dim, 10), ("Lagrange", 1))

        def shape(x, exp=np.exp):
            square = sum((x[i] - 0.43) ** 2 for i in range(dim))
            return 2 * exp(-square / width**2) / (np.sqrt(np.pi) * width) ** dim

        source = {
            "callable": Source(shape, 1.0),
            "ufl": Source(shape(ufl.SpatialCoordinate(V.mesh), ufl.exp), 1.0),
            "f(x, t)": lambda x, t: shape(x),
        }[kind]
        sol = solve_wave(WaveProblem(V, T=1, sources=[source]), tol=1e-3)
        return fem.assemble_scalar(fem.form(sol(1) * ufl.dx))

    assert total(0.1) == pytest.approx(1, abs=1e-3)
    with pytest.warns(AccuracyWarning, match=r"does not resolve problem.sources\[0\]"):
        assert abs(total(width) - 1) > 0.05
