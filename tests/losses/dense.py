"""M ü + C u̇ + K u + Σ g(p) Kₚ u = F by the matrix exponential, with a state for each rate."""

from dataclasses import dataclass, field

import numpy as np
from scipy import linalg

from tests.support.waves import dense, frames
from tmu_fem.problem.damping_terms import Forms, modal_terms
from tmu_fem.problem.matrices import forms


@dataclass
class Lossy:
    """The matrices of a problem on one rank. The `held` dofs stay, or are driven."""

    K: np.ndarray
    M: np.ndarray
    C: np.ndarray
    parts: list  # (matrix, spring, strengths, rates)
    held: list = field(default_factory=list)

    @classmethod
    def of(cls, problem, held=()):
        every = Forms.of(problem, *forms(problem))
        K, M = dense(every.stiffness), dense(every.mass)
        alpha, beta, _ = modal_terms(problem)
        C = alpha * M + beta * K + (dense(every.damping) if every.damping else 0.0)
        return cls(K, M, C, [(dense(form), *g) for form, *g in every.relaxations], list(held))

    @property
    def free(self):
        return ~np.isin(np.arange(len(self.K)), self.held)

    def dynamic(self, p):
        """Return the matrix of the equation at the Laplace variable p."""
        g = [(spring + p * (y / (p + rates)).sum()) * A for A, spring, y, rates in self.parts]
        return p**2 * self.M + p * self.C + self.K + sum(g)

    def solve(self, p, load):
        u, free = np.zeros(len(load), complex), self.free
        u[free] = np.linalg.solve(self.dynamic(p)[np.ix_(free, free)], load[free])
        return u

    def motion(self, times, u0=0.0, v0=0.0, load=0.0, driven=0.0, rate=0.0):
        """Return u, u̇, ü and the forces, under `load` × cos(rate t) and `driven` × (1 − that).

        The body has rested at u0 for ever. The times are evenly spaced.
        """
        n, free, count = len(self.K), self.free, sum(len(part[3]) for part in self.parts)
        rows = np.eye((2 + count) * n + 2)
        (u, v, *pasts), (cosine, sine) = np.split(rows[:-2], 2 + count), rows[-2:]
        force, filters = self.dynamic(0.0) @ u + self.C @ v, []
        for A, _, strengths, rates in self.parts:
            for strength, own in zip(strengths, rates, strict=True):
                force += strength * A @ (past := pasts.pop(0))
                filters.append(v - own * past)
        force -= np.outer(load + np.zeros(n), cosine)
        a = rate**2 * np.outer(driven + np.zeros(n), cosine)
        a[free] = -np.linalg.solve(self.M[np.ix_(free, free)], (force + self.M @ a)[free])
        generator = np.vstack([v, a, *filters, -rate * sine, rate * cosine])
        generator, (scales, _) = linalg.matrix_balance(generator, permute=False, separate=True)
        start = (u0 + np.zeros(n)) @ u + (v0 + np.zeros(n)) @ v + cosine
        states = [linalg.expm(times[0] * generator) @ (start / scales)]
        step = linalg.expm((times[1] - times[0]) * generator)
        for _ in times[1:]:
            states.append(step @ states[-1])
        return [np.array(states) * scales @ x.T for x in (u, v, a, force + self.M @ a)]

    def error(self, sol, steps=600, **data):
        """Return the true error of a solution on one rank, in its norm, by the midpoint rule."""
        dt = sol.nodes[-1] / steps
        times = (np.arange(steps) + 0.5) * dt
        u, v, *_ = self.motion(times, **data)
        u, v = u - frames(sol, times), v - frames(sol, times, 1)
        energy = np.sum(u @ self.K * u + v @ self.M * v)
        return np.sqrt(dt * energy), np.sqrt(dt * np.sum(u @ self.M * u))
