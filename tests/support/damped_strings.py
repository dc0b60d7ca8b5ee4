"""A short string with each kind of damping and of data, as a problem and as dense matrices."""

import numpy as np
import ufl
from dolfinx import fem

from tests.support.dense_systems import Dense, Harmonic
from tests.support.waves import box, dense, left, wall
from tmu_fem import (
    DrivenBoundary,
    Impulse,
    ModalDamping,
    PointSource,
    Rayleigh,
    Source,
    WaveProblem,
)

DAMPINGS = {"Rayleigh": "r", "modal": "m", "form": "f", "list": "rmf"}
DATA = ("source", "callable", "sudden", "blow", "driven", "initial")
RAYLEIGH, RATIO, T = (0.6, 0.02), 0.07, 1.5


class DampedString:
    """Held or driven on the left, with a dashpot on the right and a lossy left half."""

    def __init__(self, comm, cells):
        self.V = V = fem.functionspace(box(1, cells, comm=comm), ("P", 1))
        self.x = V.tabulate_dof_coordinates()[:, :1]
        u, v, (x,) = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
        self.stiffness, self.mass = u.dx(0) * v.dx(0) * ufl.dx, u * v * ufl.dx
        self.form = ufl.conditional(x < 0.5, 0.1, 0) * u.dx(0) * v.dx(0) * ufl.dx + u * v * ufl.ds

    def problem(self, damping, data):
        terms = {"r": Rayleigh(*RAYLEIGH), "m": ModalDamping(RATIO), "f": self.form}
        driver = DrivenBoundary(wall(self.V, 1.0, left), lambda t: np.cos(3 * t + 1))
        given = {
            "source": {"sources": Source(1.0, lambda t: np.cos(4 * t))},
            "callable": {"sources": lambda x, t: x[0] * np.cos(4 * t)},
            "sudden": {"sources": PointSource([0.75], 1.0)},
            "blow": {"sources": PointSource([0.75], Impulse(0.4))},
            "driven": {"sources": driver, "bcs": []},
            "initial": {"u0": lambda x: x[0] ** 2, "v0": lambda x: x[0]},
        }
        options = {"bcs": [wall(self.V, 0.0, left)], **given[data]}
        return WaveProblem(self.V, T=T, damping=[terms[k] for k in DAMPINGS[damping]], **options)

    def reference(self, damping, data):
        """Return the same as a `Dense`. The mesh must be on one rank."""
        K, M, x, kinds = dense(self.stiffness), dense(self.mass), self.x[:, 0], DAMPINGS[damping]
        end, point = 1.0 * np.isclose(x, 0), 1.0 * np.isclose(x, 0.75)
        given = {
            "source": {"loads": [Harmonic(M.sum(axis=1), 4.0)]},
            "callable": {"loads": [Harmonic(M @ x, 4.0)]},
            "sudden": {"loads": [Harmonic(point)]},
            "blow": {"kicks": [(point, 0.4)]},
            "driven": {"drivers": [Harmonic(end, 3.0, 1.0)], "u0": np.cos(1) * end},
            "initial": {"u0": x**2, "v0": x},
        }
        terms = {"r": ("rayleigh", RAYLEIGH), "m": ("ratio", RATIO), "f": ("C", dense(self.form))}
        held = list(np.flatnonzero(end))
        return Dense(K, M, T, held=held, **dict(terms[k] for k in kinds), **given[data])
