"""Recover a wave from its values in a part of the domain, with the initial data as the controls.

Goal: Burman and Preuss's case. u = cos πt sin πx is known on the two outer quarters of (0, 1) until
T = 1/2, which is just the time that a wave needs to cross the unknown middle.
Strong form: ü − u_xx = 0, with u = 0 at both ends. Neither u0 nor v0 is given.
The traces are linear in both, so conjugate gradients on the Gauss–Newton product find the fit.
Such data tell u0 in L² and v0 in H⁻¹, so those two norms make the preconditioner.
An argument sets the number of cells.
"""

import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, cg

from tmu_fem import Misfit, ResolutionWarning, Shot, WaveProblem, solve_wave

cells = int(sys.argv[1]) if sys.argv[1:] else 32
V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, cells), ("Lagrange", 2))
ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[0] - 0.5), 0.5))
u0, v0 = fem.Function(V), fem.Function(V)
problem = WaveProblem(V, T=0.5, bcs=fem.dirichletbc(0.0, ends, V), u0=u0, v0=v0)


def exact(x, t):
    return np.outer(np.sin(np.pi * x), np.cos(np.pi * t))


u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
K, M = (fem.assemble_matrix(fem.form(a * ufl.dx)).to_dense() for a in (u.dx(0) * v.dx(0), u * v))
free, inverse = np.ix_(*2 * [np.setdiff1d(range(len(M)), ends)]), np.zeros(M.shape)
inverse[free] = linalg.inv(M[free])
riesz = linalg.block_diag(inverse, inverse @ K @ inverse)

x = (np.arange(4 * cells) + 0.5) / (4 * cells)
known, times = x[abs(x - 0.5) > 0.25], np.linspace(0, 0.5, 2 * cells + 1)
iterates = []
with Misfit(problem, [u0, v0], Shot([], known, times, exact(known, times)), tol=1e-8) as misfit:
    start = misfit.x
    hessian = LinearOperator(2 * start.shape, lambda p: misfit.hessp(start, p), dtype=float)
    riesz /= np.outer(misfit.scale, misfit.scale)
    cg(
        hessian,
        -misfit(start)[1],
        rtol=1e-7,
        M=riesz,
        callback=lambda p: iterates.append(start + p),
    )

    # The error in L∞(L²), by a Gauss rule on each cell, for every fifth iterate up to the last.
    nodes, weights = np.polynomial.legendre.leggauss(4)
    x = ((np.arange(cells)[:, None] + (nodes + 1) / 2) / cells).ravel()
    weights, t = np.tile(weights / (2 * cells), cells), np.linspace(0, 0.5, 60)
    counts, errors = range(len(iterates), 0, -5)[::-1], []
    warnings.simplefilter("ignore", ResolutionWarning)  # the first iterates are rough
    for count in counts:
        misfit.x = iterates[count - 1]
        difference = solve_wave(problem, tol=1e-7, norm="displacement").at(x, t) - exact(x, t)
        errors.append(np.sqrt(weights @ difference**2).max())

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
size = abs(difference).max()
picture = left.pcolormesh(x, t, difference.T, cmap="RdBu_r", vmin=-size, vmax=size)
left.vlines([0.25, 0.75], 0, 0.5, "k", "dashed")
left.set(xlabel="x, with data outside the dashed lines", ylabel="t")
figure.colorbar(picture, label="recovered − exact")
right.loglog(counts, errors, "o-", label=f"ours, on {cells} cells")
right.loglog([133, 624], [1.0e-5, 8.6e-6], "ks", label="Burman and Preuss, on 32 cells")
right.set(xlabel="iterations", ylabel="error in L∞(L²)")
right.legend(loc="center right")
if MPI.COMM_WORLD.rank == 0:
    print(f"ours: {errors[-1]:.1e} in {len(iterates)} iterations")
    print("Burman and Preuss, on 32 cells: 1.0e-05 in 133 iterations, and 8.6e-06 in 624")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/unique_continuation.png", dpi=130)
