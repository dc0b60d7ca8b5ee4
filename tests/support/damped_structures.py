"""The random structures with random damping, and their motion by the matrix exponential."""

from dataclasses import dataclass, replace

import numpy as np
import ufl
from dolfinx import fem

from tests.support.structures import Draw, draw
from tests.support.waves import dense
from tmu_fem import ModalDamping, Rayleigh

DAMPINGS = ("Rayleigh", "modal", "dashpot", "region", "all")
TAYLOR_TERMS = 8  # of an exponential whose argument is below 2⁻⁸


def flow(generator, start, times):
    """Return exp(t × generator) start at any times. Squaring exp − I keeps slow modes' digits."""
    levels = max(int(np.log2(times.max() * np.abs(generator).sum(axis=1).max())) + 9, 50)
    small, change = generator * (times.max() / 2**levels), 0 * generator
    for n in range(TAYLOR_TERMS, 0, -1):
        change = (small + small @ change) / n
    states, steps = np.tile(start, (times.size, 1)), np.floor(times / times.max() * 2.0**levels)
    for level in range(levels + 1):
        odd = np.floor(steps / 2.0**level) % 2 == 1
        states[odd] += states[odd] @ change.T
        change = 2 * change + change @ change
    return states


@dataclass
class DampedDraw(Draw):
    """A `Draw` whose modes are coupled by the matrix `D`."""

    D: np.ndarray | None = None

    def exact(self, t):
        omega, T, n = self.body.omega, self.problem.T, len(self.D)
        scale, size = np.maximum(omega, 1 / T), np.abs(self.weights).max() * T or 1.0
        generator, start = np.zeros((2 * n + 2, 2 * n + 2)), np.zeros(2 * n + 2)
        generator[:-2, :-2] = np.block(
            [[0 * self.D, np.diag(scale)], [-np.diag(omega**2 / scale), -self.D]]
        )
        generator[-2:, -2:] = [[0, self.rate], [-self.rate, 0]]
        if self.kind == "impulse":
            start[n:-2] = self.weights
        else:
            generator[n:-2, -2] = self.weights / size
            start[-1 if self.kind == "sine" else -2] = size
        states = flow(generator, start, np.maximum(t - self.delay, 0)) * (t > self.delay)[:, None]
        modes = self.body.modes.T
        return self.u0 + states[:, :n] / scale @ modes, states[:, n:-2] @ modes

    def cells(self, count):
        """Add cells that shrink towards the start of the load, where transients are."""
        T = self.problem.T
        shrinking = self.delay + (T - self.delay) * np.geomspace(1e-12, 0.1, count // 2)
        return np.union1d(super().cells(count), [self.delay, *shrinking])


def with_damping(case, damping, D, name):
    problem = case.problem
    data = {key: getattr(problem, key) for key in ("sources", "u0", "v0")}
    damped = case.body.problem(problem.T, damping=damping, **data)
    return DampedDraw(**vars(replace(case, name=f"{case.name}, {name}", problem=damped)), D=D)


def lossy_form(body, beta, dashpot):
    """Return a form and its matrix in the modes.

    It is `beta` K on the left half, and `dashpot` × the density on the surface of the last fifth.
    """
    V, modes = body.V, body.modes
    cellwise = fem.functionspace(V.mesh, ("DG", 0))
    x = cellwise.tabulate_dof_coordinates()[:, 0]
    region, surface = fem.Function(cellwise), fem.Function(cellwise)
    region.x.array[:] = beta * (x < body.length / 2)
    surface.x.array[:] = dashpot * (x >= 0.8 * x.max())
    (stiffness,), (mass,) = body.stiffness.integrals(), body.mass.integrals()
    dashpots = surface * mass.integrand() * ufl.ds
    strains = body.strain_matrix(region.x.array) @ modes
    form = region * stiffness.integrand() * ufl.dx(degree=6) + dashpots
    return form, strains.T @ strains + modes.T @ dense(dashpots) @ modes


def damped_draw(seed, most_cells=30):
    """Return a random problem with damping from very light to far above critical."""
    case, rng = draw(seed, most_cells), np.random.default_rng([seed, 1])
    body, name = case.body, DAMPINGS[seed % len(DAMPINGS)]
    omega = body.omega
    slowest = max(omega[omega > 0][0], 1 / case.problem.T)
    kinds = DAMPINGS if name == "all" else [name]
    ratios = {kind: 10 ** rng.uniform(-3, 0.7) * (kind in kinds) for kind in DAMPINGS}
    damping, D = [], np.zeros((omega.size, omega.size))
    if ratios["Rayleigh"]:
        share = rng.choice([0.0, 0.5, 1.0])
        alpha, beta = 2 * ratios["Rayleigh"] * np.array([share * slowest, (1 - share) / slowest])
        damping.append(Rayleigh(alpha, beta))
        D += np.diag(alpha + beta * omega**2)
    if ratios["modal"]:
        damping.append(ModalDamping(ratios["modal"]))
        D += np.diag(2 * ratios["modal"] * omega)
    if ratios["dashpot"] or ratios["region"]:
        dashpot = ratios["dashpot"] * slowest * body.length
        form, matrix = lossy_form(body, 2 * ratios["region"] / slowest, dashpot)
        damping.append(form)
        D += matrix
    said = ", ".join(f"{kind} {ratios[kind]:.0e}" for kind in DAMPINGS[:-1] if ratios[kind])
    return with_damping(case, damping, D, said)
