"""A seismic survey over folded layers and a fault, in km, s and g/cm³. z is the depth.

The pressure obeys p̈/(ρc²) − ∇·(∇p/ρ) = δ(x − shot) Ricker(t), and is zero on the surface. The
ground goes on for ever at the sides and below. Only NumPy is imported, since Devito's venv reads
this file too.
"""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[np.float64]

WIDTH, DEPTH, T = 3.0, 1.2, 1.8
FREQUENCY, DELAY = 10.0, 0.15  # of the Ricker wavelet
TOWED = 0.05  # the depth of shots and receivers
SHOTS, RECEIVERS = 0.1 + 0.15 * np.arange(20), 0.05 * np.arange(1, 60)
TIMES = np.linspace(0, T, 901)

WATER, SEABED, BLUR = 1.5, 0.2, 0.015  # its speed and depth, and the half-width of an interface
STEPS = {SEABED: 0.3, 0.35: 0.4, 0.48: -0.25, 0.6: 0.75, 0.76: 0.5, 0.88: -0.4, 1.0: 1.1}  # of c

CHECKED = [0, 6, 16]  # the shots whose error is measured; the first has the most grazing paths
NEAR = 0.14  # receivers closer to the shot are left out: the pressure is singular there
STRIDE = 5  # the reference keeps every fifth time, which still holds all of the wavelet's band
REFERENCE = Path(__file__).with_name("survey_reference.npy")  # survey_devito.py makes it


def _below(depth: Array, interface: float) -> Array:
    return (1 + np.tanh((depth - interface) / BLUR)) / 2


def speed(x: Array, z: Array) -> Array:
    """Return c, from 1.5 to 3.9. Outside the model it is that at the nearest point."""
    x, z = np.clip(x, 0, WIDTH), np.clip(z, 0, DEPTH)
    fold, dip = 0.06 * np.sin(2 * np.pi * x / 1.9), 0.04 * (x - 1.5)
    fault = 0.035 * np.tanh((x - 1.8 + 0.5 * z) / 0.04)
    unfolded = z - (fold + dip + fault) * np.tanh(z / 0.5)
    return WATER + sum(step * _below(unfolded, depth) for depth, step in STEPS.items())


def density(x: Array, z: Array) -> Array:
    """Return ρ: that of water, and Gardner's rule below the seabed."""
    rock = 0.31 * (1e3 * speed(x, z)) ** 0.25
    return 1 + (rock - 1) * _below(np.clip(z, 0, DEPTH), SEABED)


def wavelet(t: Array) -> Array:
    square = (np.pi * FREQUENCY * (t - DELAY)) ** 2
    return (1 - 2 * square) * np.exp(-square)


def error(gathers: Array) -> float:
    """Return the rms of the traces' relative errors. `gathers` is (CHECKED, RECEIVERS, TIMES)."""
    exact = np.load(REFERENCE).astype(float)
    far = np.abs(RECEIVERS - SHOTS[CHECKED, None]) > NEAR
    misses = np.linalg.norm(gathers[..., ::STRIDE] - exact, axis=-1)
    return float(np.sqrt(np.mean((misses / np.linalg.norm(exact, axis=-1))[far] ** 2)))
