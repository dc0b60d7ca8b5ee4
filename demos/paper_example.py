"""The paper's example, solved from its load alone.

Goal: recover u = t²(1 − t)^(3/4), whose derivative is singular at T = 1.
Strong form: u'' + μu = f, u(0) = u'(0) = 0. The load grows like (1 − t)^(−5/4).
Weak form: ⟨u', w'⟩ + μ⟨u, w⟩ = ⟨f, T_μ w⟩ for all w with w(0) = 0.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from tmu_fem import solve_ode

mu = 1e5


def u(t):
    return t**2 * (1 - t) ** 0.75


def du(t):
    return 2 * t * (1 - t) ** 0.75 - 0.75 * t**2 * (1 - t) ** -0.25


def f(t):
    s = 1 - t
    return 2 * s**0.75 - 3 * t * s**-0.25 - 3 / 16 * t**2 * s**-1.25 + mu * u(t)


sol = solve_ode(f, mu=mu, T=1.0, cells=32)
errors = sol.error_norms(u, du)
print(f"L2 error {errors.l2:.3e}, H1 error {errors.h1:.3e}")
print(f"H1_mu error, known without u: {sol.error:.3e}")

t = np.linspace(0, 1, 1001)
figure, axes = plt.subplots(layout="constrained")
axes.plot(t, u(t), color="0.2", label="$u$")
axes.plot(sol.nodes, sol(sol.nodes), "o--", ms=4, label="$u_h$")
axes.set(xlabel="$t$", title=r"$\mu = 10^5$, 32 cells")
axes.legend()
Path("output").mkdir(exist_ok=True)
figure.savefig("output/paper_example.png")
