"""Mathieu's stability chart. `mathieu_chart.py 11 6` takes fewer values of a and of q.

Goal: the pairs (a, q) for which all solutions stay bounded.
Strong form: u'' + (a − 2q cos 2t) u = 0 on (0, π), with u(0) = 1 and u'(0) = 0.
By Floquet's theory they do if |u(π)| < 1. That value is smooth in a and q, so we interpolate it.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import special
from scipy.interpolate import BarycentricInterpolator

from tmu_fem import solve_ode


def after_one_period(a, q):
    def extra(t, u, du):  # mu cannot be negative, so a negative a goes here
        return (min(a, 0) - 2 * q * np.cos(2 * t)) * u

    return solve_ode(0, mu=max(a, 0), extra=extra, T=np.pi, u0=1, cells=8, degree=8)(np.pi)


def chebyshev_points(low, high, count):
    return low + (high - low) * (1 + np.polynomial.chebyshev.chebpts2(int(count))) / 2


def half_trace(a, q):
    """Return u(π) for every a, and every q."""
    along_q = BarycentricInterpolator(known_q, values, axis=1)(q)
    return BarycentricInterpolator(known_a, along_q)(a)


counts = sys.argv[1:] or (14, 9)
known_a, known_q = chebyshev_points(-3, 11, counts[0]), chebyshev_points(0, 4, counts[1])
values = np.array([[after_one_period(a, q) for q in known_q] for a in known_a])

a, q = np.linspace(-3, 11, 700), np.linspace(0, 4, 400)
growth = np.arccosh(np.maximum(np.abs(half_trace(a, q)), 1)) / np.pi
figure, axes = plt.subplots(figsize=(8, 5), layout="constrained")
shading = axes.pcolormesh(a, q, np.ma.masked_equal(growth, 0).T, cmap="viridis_r", vmin=0)
figure.colorbar(shading, label="rate of growth")

marks, worst = q[10::20], 0.0
for n in range(4):
    for edge in [special.mathieu_a, special.mathieu_b][: n + 1]:
        curve = edge(n, marks)
        (dots,) = axes.plot(curve, marks, "k.", ms=4)
        inside = (a[0] < curve) & (curve < a[-1])
        on_edge = np.diag(half_trace(curve[inside], marks[inside]))
        worst = max(worst, np.abs(on_edge - (-1) ** n).max())
print(f"{values.size} solves; at SciPy's characteristic values, |u(π)| is 1 to {worst:.0e}")

axes.set(xlabel="$a$", ylabel="$q$", xlim=a[[0, -1]], ylim=q[[0, -1]], title="White is stable")
figure.legend([dots], ["SciPy's characteristic values"], loc="outside lower center")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/mathieu_chart.png")
