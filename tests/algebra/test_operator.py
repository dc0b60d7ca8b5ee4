"""Sifting a matrix."""

from contextlib import ExitStack

import numpy as np

from tests.support.dense_systems import operator


def test_sifting_drops_rounding_and_keeps_what_ties_a_soft_part_to_a_stiff_one():
    wanted = np.array([[1e20, 1e-3, 0, 0], [1e-3, 1, 0, 0.5], [0, 0, 1, 0], [0, 0.5, 0, 1]])
    rounding = 1e-16 * (wanted == 0)
    with ExitStack() as cleanup:
        sifted = operator(wanted + rounding, cleanup).sifted(1e-14, cleanup)
        assert np.array_equal([sifted @ unit for unit in np.eye(4)], wanted)
        assert sifted.thinning == 2
