"""The estimate against the true error, on the mesh that is given."""

import numpy as np
import pytest
from dolfinx import fem

from tests.support.exact_waves import mode, true_error
from tests.support.waves import box
from tmu_fem import adapt_wave


@pytest.mark.parametrize("norm", ["energy", "displacement"])
@pytest.mark.parametrize(
    ("dim", "degree", "n"),
    [(1, 1, 12), (1, 2, 6), (1, 3, 4), (1, 4, 12), (2, 1, 16), (2, 2, 5), (2, 3, 4), (3, 2, 4)],
)
def test_standing_waves(dim, degree, n, norm):
    build, u = mode(dim)
    sol = adapt_wave(build, fem.functionspace(box(dim, n), ("P", degree)), norm=norm)
    assert sol.converged and len(sol.history) == 1
    assert sol.error == pytest.approx(true_error(sol, u, norm, times=16, degree=12), rel=0.25)
    assert sol.error**2 == pytest.approx(np.sum(np.square([*sol.error_parts, sol.spatial_error])))
