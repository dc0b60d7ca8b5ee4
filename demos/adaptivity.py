"""Adaptive meshes restore the optimal rate for the paper's singular example.

Goal: a relative error of 5e-3 with linear cells. Uniform meshes converge like N^(−1/4).
Strong form: u'' + u = f, with u = t²(1 − t)^(3/4). The error on each cell is known without u.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from tmu_fem import solve_ode


def f(t):
    s = 1 - t
    return (2 + t**2) * s**0.75 - 3 * t * s**-0.25 - 3 / 16 * t**2 * s**-1.25


uniform = [solve_ode(f, mu=1.0, T=1.0, cells=4**k) for k in range(2, 8)]
adaptive = [solve_ode(f, mu=1.0, T=1.0, tol=tol) for tol in np.geomspace(0.16, 5e-3, 6)]
best = adaptive[-1]
print(f"{best.nodes.size - 1} cells reach a relative error of {best.error / best.norm:.2e}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
for label, runs in (("uniform", uniform), ("adaptive", adaptive)):
    cells, errors = [s.nodes.size - 1 for s in runs], [s.error / s.norm for s in runs]
    left.loglog(cells, errors, "o-", label=label)
left.set(xlabel="cells", ylabel=r"relative error in $H^1_\mu$")
left.legend()
right.loglog(1 - best.nodes[:-1], np.diff(best.nodes), ".", ms=3, color="C1")
right.set(xlabel="distance from $T$", ylabel="cell width")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/adaptivity.png")
