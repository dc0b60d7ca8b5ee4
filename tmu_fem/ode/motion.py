"""What a tolerance is relative to: the oscillator's motion, without its offset and its drift."""

import math

import numpy as np

from tmu_fem.runtime.checks import Array
from tmu_fem.volterra import legendre

AT_REST = 1e-13  # of the norm: a motion that the rounding of the data can cause
SMALL = 0.1  # of the norm: a smaller motion loses digits to the state beneath it
NOISE = 1e-14  # of the norm: what the sampling and the rounding of that state may add unseen


def norm(nodes: Array, z: Array, omega: float, damping: float) -> float:
    """Return the L² distance of z = u' + iωu from that of any offset, or any drift.

    A drift counts as motion if the spring is strong enough to stop one in time: there it is the
    answer to a load. z is given as Legendre series (n >= 2, cells). It is overwritten, to subtract
    before squaring: a difference of squares would lose a small motion.
    """
    widths, length = np.diff(nodes), nodes[-1] - nodes[0]
    z[0] -= 1j * (widths @ z[0].imag) / length
    if (omega * length) ** 2 < 1 + damping * length:
        middles = nodes[:-1] - nodes[0] + (widths - length) / 2
        drift = np.array([1 + 1j * omega * middles, 0.5j * omega * widths])
        products = (z[:2] * drift.conj()).real
        along = widths @ (products[0] + products[1] / 3)
        z[:2] -= along / (widths @ legendre.mean_square(drift)) * drift
    return math.sqrt(widths @ legendre.mean_square(z))


def reference(motion: float, error: float, norm: float) -> float:
    """Return what the tolerance is relative to. At rest, or in a pure drift, that is the norm."""
    return norm if math.hypot(motion, error) <= AT_REST * norm else min(motion, norm)


def is_drowned(tol: float, motion: float, norm: float) -> bool:
    """Does the tolerance ask for more of a small motion than the state beneath it leaves?"""
    return motion < SMALL * norm and tol * motion < NOISE * norm
