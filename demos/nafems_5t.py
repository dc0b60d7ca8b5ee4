"""NAFEMS test 5T: a deep, simply supported beam under a sudden load, with two kinds of damping.

Goal: the peak deflection and bending stress at mid-span, published as 1.043 mm and 18.76 MPa.
Strong form: ρA ÿ − Q' = q and ρI φ̈ − (EI φ')' − Q = 0 with Q = κGA (y' − φ), plus damping.
Weak form: ∫ m(u̇, ẇ) + k(u, w) dt = ⟨q, T w⟩ for u = (y, φ). The damping is in T alone.
"""

from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh

from tmu_fem import ModalDamping, Rayleigh, Source, WaveProblem, solve_wave

length, side, E, nu, rho, q, T = 10.0, 2.0, 200e9, 0.3, 8000.0, 1e6, 0.1  # in SI units
area, inertia = side**2, side**4 / 12
shear = 10 * (1 + nu) / (12 + 11 * nu) * E / (2 * (1 + nu)) * area  # κGA

beam = mesh.create_interval(MPI.COMM_WORLD, 20, [0, length])
V = fem.functionspace(beam, ("Lagrange", 4, (2,)))
(y, phi), (z, psi) = ufl.TrialFunctions(V), ufl.TestFunctions(V)
bending = E * inertia * phi.dx(0) * psi.dx(0)
stiffness = (bending + shear * (y.dx(0) - phi) * (z.dx(0) - psi)) * ufl.dx
mass = rho * (area * y * z + inertia * phi * psi) * ufl.dx
ends = mesh.locate_entities_boundary(beam, 0, lambda x: np.isfinite(x[0]))
pins = fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(0), 0, ends), V.sub(0))
load = Source(q * z * ufl.dx, 1.0)


def bending_stress(u):
    return -E * side / 2 * u[1].dx(0)


t, middle, deflections, stresses = np.linspace(0, T, 10001), [[length / 2]], {}, {}
for name, damping in {"Rayleigh": Rayleigh(5.36, 7.46e-5), "modal": ModalDamping(0.02)}.items():
    problem = WaveProblem(
        V, T=T, stiffness=stiffness, mass=mass, damping=damping, bcs=[pins], sources=[load]
    )
    sol = solve_wave(problem)
    deflections[name] = 1e3 * sol.at(middle, t)[0, :, 0]
    stresses[name] = 1e-6 * sol.at(middle, t, of=bending_stress)[0]

if beam.comm.rank == 0:
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
    for name, style in zip(deflections, ("-", "--"), strict=True):
        deflection, stress = deflections[name], stresses[name]
        peak = f"{deflection.max():.5f} mm at {t[deflection.argmax()]:.5f} s"
        print(f"{name}: {peak}, {stress.max():.3f} MPa")
        left.plot(t, deflection, style, label=name)
        right.plot(t, stress, style)
    left.plot(0.0117, 1.043, "ko", fillstyle="none", label="published peak")
    right.axhline(18.76, color="k", lw=0.8, ls=":")
    left.set(xlabel="$t$ (s)", ylabel="deflection at mid-span (mm)")
    right.set(xlabel="$t$ (s)", ylabel="bending stress at mid-span (MPa)")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/nafems_5t.png")
