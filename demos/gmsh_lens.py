"""A slow disc focuses a plane pulse, on a tagged mesh that Gmsh generates here.

Goal: take the speed from cell tags, drive the boundary that a facet tag names, and keep the whole
error within 2%. The tags follow the mesh as it is refined.
Strong form: ü − ∇·(c²∇u) = 0, with u = Ricker(t) on the left side and the other sides free.
Weak form: ∫∫ u̇ ẇ + c² ∇u·∇w = ⟨f, T w⟩, where f comes from lifting the boundary values.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
from dolfinx import fem
from dolfinx.io.gmsh import model_to_mesh

from tmu_fem import DrivenBoundary, Ricker, WaveProblem, adapt_wave

try:
    import gmsh
except (ImportError, OSError) as error:
    sys.exit(f"This demo needs Gmsh ({error}): see docs/install.md")

LENS, AROUND, INLET = 1, 2, 3
gmsh.initialize(interruptible=False)
gmsh.option.setNumber("General.Terminal", 0)
gmsh.option.setNumber("Mesh.MeshSizeMax", 0.08)
occ = gmsh.model.occ
disc = occ.addDisk(0.6, 0.5, 0, 0.3, 0.3)
pieces, _ = occ.fragment([(2, occ.addRectangle(0, 0, 0, 1.6, 1))], [(2, disc)])
occ.synchronize()
gmsh.model.addPhysicalGroup(2, [disc], LENS)
gmsh.model.addPhysicalGroup(2, [tag for _, tag in pieces if tag != disc], AROUND)
inlet = gmsh.model.getEntitiesInBoundingBox(-0.01, -0.01, -0.01, 0.01, 1.01, 0.01, 1)
gmsh.model.addPhysicalGroup(1, [tag for _, tag in inlet], INLET)
gmsh.model.mesh.generate(2)
gmsh.model.mesh.setOrder(2)
data = model_to_mesh(gmsh.model, MPI.COMM_WORLD, 0, gdim=2)
gmsh.finalize()


def build(V, regions, sides):
    c = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    c.x.array[:] = 1.0
    c.x.array[regions.find(LENS)] = 0.65
    piston = fem.dirichletbc(1.0, fem.locate_dofs_topological(V, 1, sides.find(INLET)), V)
    return WaveProblem(V, T=1.7, c=c, sources=[DrivenBoundary(piston, Ricker(3.5))])


V = fem.functionspace(data.mesh, ("Lagrange", 3))
sol = adapt_wave(build, V, tol=0.02, tags=[data.cell_tags, data.facet_tags])

x, y = np.meshgrid(np.linspace(0, 1.6, 129), np.linspace(0, 1, 81))
times = [0.65, 1.15, 1.65]
frames = sol.at(np.column_stack([x.ravel(), y.ravel()]), times).T.reshape(-1, *x.shape)

if data.mesh.comm.rank == 0:
    for step in sol.history:
        print(f"{step.unknowns:,} unknowns: the whole error is {step.error / step.norm:.1%}")
    figure, panels = plt.subplots(1, 3, figsize=(11, 2.9), sharey=True, layout="constrained")
    for axes, frame, t in zip(panels, frames, times, strict=True):
        image = axes.pcolormesh(x, y, frame, cmap="RdBu_r", vmin=-2, vmax=2, shading="gouraud")
        axes.add_patch(plt.Circle((0.6, 0.5), 0.3, fill=False, color="0.3", lw=0.8))
        axes.set(aspect="equal", title=f"$t$ = {t}")
    figure.colorbar(image, ax=panels, label="$u$")
    figure.suptitle(f"whole error in energy: {sol.error / sol.norm:.1%}")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/gmsh_lens.png")
