"""A concrete tower under its weight and an earthquake, from its modes to its worst stress.

Goal: the natural frequencies, the top's sway and acceleration, the base shear, and the largest
    von Mises stress that each point meets.
Strong form: ρü − ∇·σ(u) = −ρg e_z − ρ a(t) eₓ, with 5% of critical damping in every mode. u is
    relative to the ground, whose acceleration is a. The tower starts at rest under its weight.
Usage: python tower.py [size of the cells in m] [a record in g]. Without a record, one is made up.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import gmsh
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, io
from dolfinx.io.gmsh import model_to_mesh

from tmu_fem import (
    ModalDamping,
    Samples,
    Source,
    WaveProblem,
    natural_modes,
    read_samples,
    solve_wave,
)

E, nu, rho, height, g = 3e10, 0.2, 2400.0, 40.0, 9.80665  # in SI units
comm = MPI.COMM_WORLD


def tower_mesh(size):
    """A tapered tube with a solid head and a door."""
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    shapes = gmsh.model.occ
    outside = shapes.addCone(0, 0, 0, 0, 0, height, 3.0, 2.0)
    inside = shapes.addCone(0, 0, 0, 0, 0, height - 2, 2.4, 1.5)
    door = shapes.addBox(1, -0.4, 1, 3, 1.6, 3)
    solids, _ = shapes.cut([(3, outside)], [(3, inside), (3, door)])
    shapes.synchronize()
    gmsh.model.addPhysicalGroup(3, [tag for _, tag in solids], 1)
    gmsh.model.mesh.generate(3)
    domain = model_to_mesh(gmsh.model, comm, 0).mesh
    gmsh.finalize()
    return domain


def made_up_record():
    t, rng = np.linspace(0, 10, 1001), np.random.default_rng(1)
    waves = np.sin(np.outer(t, rng.uniform(3, 90, 80)) + rng.uniform(0, 2 * np.pi, 80)).sum(axis=1)
    return Samples(t, 0.01 * waves * (t / 2.5) ** 2 * np.exp(1 - (t / 2.5) ** 2))


def stress(u):
    return E / (1 + nu) * (ufl.sym(ufl.grad(u)) + nu / (1 - 2 * nu) * ufl.div(u) * ufl.Identity(3))


domain = tower_mesh(float(sys.argv[1]) if sys.argv[1:] else 0.85)
record = read_samples(sys.argv[2]) if sys.argv[2:] else made_up_record()
t, ground = record.times, g * record.values

V = fem.functionspace(domain, ("Lagrange", 2, (3,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
base = fem.dirichletbc(np.zeros(3), fem.locate_dofs_geometrical(V, lambda x: x[2] < 1e-6), V)
problem = WaveProblem(
    V,
    T=t[-1],
    stiffness=ufl.inner(stress(u), ufl.sym(ufl.grad(v))) * ufl.dx,
    mass=rho * ufl.inner(u, v) * ufl.dx,
    damping=ModalDamping(0.05),
    bcs=[base],
    sources=[Source(-rho * g * v[2] * ufl.dx, 1.0), Source(-rho * v[0] * ufl.dx, g * record)],
    u0="static",
)

modes = natural_modes(problem, 6)
moved = modes.effective_mass([1, 0, 0])

sol, top = solve_wave(problem), [[0, 0, height]]
sway = sol.at(top, t)[0, :, 0] - sol.at(top, 0.0)[0, 0]
acceleration = sol.at(top, t, derivative=2)[0, :, 0] + ground
shear, _, weight = sol.reaction(base, t).T
mises = sol.envelope(lambda u: np.sqrt(1.5) * ufl.dev(stress(u)))

modes.write("output/tower_modes.pvd")
sol.save("output/tower.npz")
with io.VTKFile(comm, "output/tower_envelope.pvd", "w") as file:
    file.write_function(mises)

heights = np.concatenate(comm.allgather(mises.function_space.tabulate_dof_coordinates()[:, 2]))
stresses = np.concatenate(comm.allgather(mises.x.array))
if comm.rank == 0:
    print(sol)
    for frequency, mass in zip(modes.frequency, moved, strict=True):
        print(f"{frequency:7.3f} Hz moves {mass / 1e3:6.1f} t of {weight[0] / g / 1e3:.1f} t in x")
    print(f"top: {1e3 * abs(sway).max():.4f} mm and {abs(acceleration).max():.4f} m/s²")
    print(f"base shear {abs(shear).max() / 1e3:.1f} kN; von Mises {stresses.max() / 1e6:.3f} MPa")

    layout = [["sway", "stress"], ["acceleration", "stress"], ["shear", "stress"]]
    figure, axes = plt.subplot_mosaic(
        layout, width_ratios=[3, 1], figsize=(9, 6), layout="constrained"
    )
    axes["sway"].plot(t, 1e3 * sway, lw=0.8)
    axes["sway"].set(ylabel="sway of the top (mm)")
    axes["acceleration"].plot(t, acceleration, lw=0.8, label="top")
    axes["acceleration"].plot(t, ground, color="0.2", lw=0.6, label="ground")
    axes["acceleration"].set(ylabel="acceleration (m/s²)")
    axes["acceleration"].legend(loc="upper right")
    axes["shear"].plot(t, 1e-3 * shear, lw=0.8)
    axes["shear"].set(xlabel="$t$ (s)", ylabel="base shear (kN)")
    axes["stress"].plot(1e-6 * stresses, heights, ".", ms=1.5)
    axes["stress"].set(xlabel="largest von Mises (MPa)", ylabel="height (m)")
    figure.savefig(Path("output", "tower.png"))
