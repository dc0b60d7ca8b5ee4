"""The paper's example: u = t²(1 − t)^(3/4) on (0, 1)."""

from collections.abc import Callable

from tmu_fem.runtime.checks import Array

CELLS = (4, 8, 16, 32, 64, 128, 256, 512)
MUS = (1.0, 1e3, 1e5)


def load(mu: float) -> Callable[[Array], Array]:
    """Return f = u'' + μu. It grows like (1 − t)^(−5/4), so it is not integrable."""

    def f(t: Array) -> Array:
        s = 1 - t
        return (2 + mu * t**2) * s**0.75 - 3 * t * s**-0.25 - 3 / 16 * t**2 * s**-1.25

    return f


def u(t: Array) -> Array:
    return t**2 * (1 - t) ** 0.75


def du(t: Array) -> Array:
    return 2 * t * (1 - t) ** 0.75 - 0.75 * t**2 * (1 - t) ** -0.25
