"""The two fits of `demos/`, at a small size."""

import numpy as np
import pytest

from tests.project.test_demos import demo  # noqa: F401


@pytest.mark.filterwarnings("ignore::tmu_fem.ResolutionWarning")
def test_buried_lens(demo):  # noqa: F811
    found = demo("buried_lens", "6", "1", "3")
    above_noise = np.array(found["history"]) - 0.1**2 / 2
    assert found["error"] < 0.9 and 0 < above_noise.min() < 0.2 * above_noise[0]


def test_unique_continuation(demo):  # noqa: F811
    """On 8 cells, Burman and Preuss reach 5.1e-4 and 7.4e-4."""
    found = demo("unique_continuation", "8")
    assert 2e-4 < found["errors"][-1] < 5e-4 and len(found["iterates"]) < 40
