"""A concrete wall shaken at its base by a made-up earthquake, with the shaking given in two ways.

Goal: the sway of the top and the stress near the base, with 5% of critical damping in every mode.
Strong form: ρü − ∇·σ(u) = −ρ a(t) eₓ plus damping, where u is relative to the ground and a is the
    ground's acceleration. Or no load, and the base driven by the ground's displacement.
Weak form: ∫∫ ρ u̇·ẇ + σ(u):ε(w) = ⟨f, T w⟩. The damping is in T alone.
"""

from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.interpolate import CubicSpline

from tmu_fem import DrivenBoundary, ModalDamping, Samples, Source, WaveProblem, solve_wave

E, nu, rho, width, height, T = 3e10, 0.2, 2400.0, 4.0, 40.0, 10.0  # in SI units

# The ground's displacement is a cubic spline, so its acceleration is linear between the samples.
t, rng = np.linspace(0, T, 501), np.random.default_rng(1)
omega, phase = 2 * np.pi * rng.uniform(0.5, 8, 60), rng.uniform(0, 2 * np.pi, 60)
waves = np.sin(np.outer(t, omega) + phase) @ (0.3 / omega**2)
ground = CubicSpline(t, waves * (t / 2.5) ** 3 * np.exp(1 - (t / 2.5) ** 2), bc_type="clamped")
record = Samples(t, ground(t, 2))

wall = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [width, height]], [3, 30])
V = fem.functionspace(wall, ("Lagrange", 2, (2,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
base = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 0))


def stress(u):
    return E / (1 + nu) * (ufl.sym(ufl.grad(u)) + nu / (1 - nu) * ufl.div(u) * ufl.Identity(2))


structure = {
    "stiffness": ufl.inner(stress(u), ufl.sym(ufl.grad(v))) * ufl.dx,
    "mass": rho * ufl.inner(u, v) * ufl.dx,
    "damping": ModalDamping(0.05),
}
clamp, inertia = fem.dirichletbc(np.zeros(2), base, V), Source(-rho * v[0] * ufl.dx, record)
relative = solve_wave(WaveProblem(V, T=T, bcs=[clamp], sources=[inertia], **structure))
table = DrivenBoundary(fem.dirichletbc(np.array([1.0, 0.0]), base, V), ground)
absolute = solve_wave(WaveProblem(V, T=T, sources=[table], **structure))

top, foot = [[width / 2, height]], [[0.0, 2.0]]
sway = relative.at(top, t)[0, :, 0]
driven_sway = absolute.at(top, t)[0, :, 0] - ground(t)
vertical_stress = relative.at(foot, t, of=stress)[0, :, 1, 1]

if wall.comm.rank == 0:
    print(relative, absolute, sep="\n")
    print(f"peak sway {abs(sway).max():.5f} m, and driven {abs(driven_sway).max():.5f} m")
    figure, (upper, middle, lower) = plt.subplots(3, figsize=(8, 6), layout="constrained")
    upper.plot(t, record.values, color="0.2", lw=0.8)
    upper.set(ylabel="ground (m/s²)")
    middle.plot(t, 1e3 * sway, label="inertial load")
    middle.plot(t, 1e3 * driven_sway, "--", label="driven base")
    middle.set(ylabel="sway of the top (mm)")
    middle.legend()
    lower.plot(t, 1e-6 * vertical_stress)
    lower.set(xlabel="$t$ (s)", ylabel="stress 2 m up (MPa)")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/shaken_structure.png")
