"""A cantilever struck at its tip: linear elasticity needs only its two forms.

Goal: the tip's motion, and the energy that the blow leaves in the beam.
Strong form: ρü − ∇·σ(u) = 0 in plane stress, clamped at x = 0, with a traction at x = 1.
Weak form: ∫∫ ρ u̇·ẇ + σ(u):ε(w) = ⟨f, T w⟩.
"""

from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh

from tmu_fem import Source, WaveProblem, solve_wave

E, nu, rho, height, T = 7e10, 0.3, 2700.0, 0.05, 0.06  # aluminium, in SI units
beam = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [1, height]], [60, 3])
V = fem.functionspace(beam, ("Lagrange", 2, (2,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
strains = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
stiffness = E / (1 + nu) * (strains + nu / (1 - nu) * ufl.div(u) * ufl.div(v)) * ufl.dx

root, tip = (mesh.locate_entities_boundary(beam, 1, lambda x, a=a: x[0] == a) for a in (0, 1))
clamp = fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, root), V)
ds = ufl.Measure("ds", subdomain_data=mesh.meshtags(beam, 1, np.sort(tip), 1))
blow = Source(-1e6 * v[1] * ds(1), lambda t: np.sin(np.pi * t / 0.002) ** 2 * (t < 0.002))

problem = WaveProblem(
    V, T=T, stiffness=stiffness, mass=rho * ufl.inner(u, v) * ufl.dx, bcs=[clamp], sources=[blow]
)
sol = solve_wave(problem, tol=1e-4)

t, x = np.linspace(0, T, 1201), np.linspace(0, 1, 61)
deflection = 1e3 * sol.at(np.column_stack([x, np.full(61, height / 2)]), t)[..., 1]
energy = sol.energy(t)

if beam.comm.rank == 0:
    print(sol)
    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
    for k in range(20, 141, 30):
        left.plot(x, deflection[:, k], label=f"{1e3 * t[k]:.1f} ms")
    left.set(xlabel="$x$ (m)", ylabel="deflection (mm)")
    left.legend()
    middle.plot(1e3 * t, deflection[-1])
    middle.set(xlabel="$t$ (ms)", ylabel="tip deflection (mm)")
    right.plot(1e3 * t, energy)
    right.set(xlabel="$t$ (ms)", ylabel="energy (J/m)")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/elastic_body.png")
