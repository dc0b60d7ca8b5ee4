"""One load with a jump, a short pulse, a singularity, a noisy record and a hammer blow.

Goal: the response to 1e-6, with nothing announced to the solver.
Strong form: u'' + 100u = f on (0, 10), from rest.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from tmu_fem import Impulse, Samples, solve_ode


def formula(t):
    if t < 1:
        return 5.0
    if 2.5 < t < 2.51:
        return 100.0
    return abs(t - 4) ** -0.5


record = Samples(np.linspace(6, 8, 101), 5 * np.random.default_rng(0).standard_normal(101))
sol = solve_ode(formula + record + Impulse(9.0, 1.5), mu=100.0, T=10.0, degree=4, tol=1e-6)
print(sol)

t = np.linspace(0, 10, 4000)
figure, (top, middle, bottom) = plt.subplots(3, sharex=True, figsize=(8, 6), layout="constrained")
top.plot(t, [formula(s) for s in t] + record(t), lw=1)
top.annotate("impulse", (9, 0), (9, 15), ha="center", arrowprops={"arrowstyle": "<-"})
top.set(ylabel="$f$", ylim=(-15, 25))
middle.plot(t, sol(t), lw=1)
middle.set(ylabel="$u_h$")
bottom.semilogy(sol.nodes[:-1], np.diff(sol.nodes), ".", ms=3)
bottom.set(xlabel="$t$", ylabel="cell width")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/rough_load.png")
