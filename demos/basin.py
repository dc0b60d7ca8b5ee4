"""An earthquake under a soft, lossy basin, which traps its waves and rings on.

Goal: the ground's velocity on rock and on sediment, in plane strain and SI units.
Strong form: ρü − ∇·σ = −M ∇δ(x − focus) m(t), with σ = κ div u I + 2μ dev ε(u) and a free
    surface. Each of the two parts of σ has its own Q. The moment m(t) rises once and stays, so we
    drive with its rate, and the result is the velocity.
Weak form: ∫∫ ρ u̇·ẇ + σ(u) : ε(w) = ⟨f, T w⟩. The losses and the absorbing layer are in T alone.
"""

from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh

from tmu_fem import PML, Attenuation, MomentSource, WaveProblem, solve_wave

T, BAND, DEGREE = 16.0, (0.1, 2.0), 4
EDGE, SIDE, BOTTOM, LAYER = 3000.0, 4500.0, 3500.0, 2000.0  # of the basin and of the box; the PML


def floor(x):
    """The depth of a line of the mesh. Within the basin it is the sediment's."""
    return 150 + 450 * np.cos(np.pi / 2 * np.clip(x / EDGE, -1, 1)) ** 2


# Cells are small where the waves are slow.
right = [*np.linspace(0, EDGE, 7), 3600, SIDE, SIDE + LAYER / 2, SIDE + LAYER]
columns = np.union1d(np.negative(right), right)
ground = mesh.create_rectangle(
    MPI.COMM_WORLD,
    [[0, 0], [columns.size - 1, 8]],
    [columns.size - 1, 8],
    mesh.CellType.quadrilateral,
)
column, row, _ = ground.geometry.x.T.copy()
x = np.interp(column, range(columns.size), columns)
share = np.interp(row, [0, 2, 6], [0, 1, 0])
depth = share * floor(x) + np.interp(row, [2, 6, 8], [0, BOTTOM, BOTTOM + LAYER])
ground.geometry.x[:, 0], ground.geometry.x[:, 1] = x, -depth


def material(sediment, rock):
    field = fem.Function(fem.functionspace(ground, ("DG", 0)))
    field.interpolate(
        lambda x: np.where((abs(x[0]) < EDGE) & (-x[1] < floor(x[0])), sediment, rock)
    )
    return field


rho, vp, vs = material(1900, 2600), material(1700, 4300), material(600, 2500)
q_shear, q_compression = material(25, 200), material(80, 600)

V = fem.functionspace(ground, ("Lagrange", DEGREE, (2,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
dx = ufl.dx(metadata={"quadrature_rule": "GLL", "quadrature_degree": 2 * DEGREE - 1})
strains, volumes = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v))), ufl.div(u) * ufl.div(v)
shear = 2 * rho * vs**2 * (strains - volumes / 3) * dx
compression = rho * (vp**2 - 4 / 3 * vs**2) * volumes * dx

# A thrust on a fault that dips by 30°: M = moment × (slip ⊗ normal + normal ⊗ slip), per metre.
dip, focus = np.radians(30), [-1300, -2600]
slip, normal = [np.cos(dip), np.sin(dip)], [-np.sin(dip), np.cos(dip)]
tensor = 1e13 * (np.outer(slip, normal) + np.outer(normal, slip))


def rate(t):
    return np.exp(-(((t - 1.8) / 0.45) ** 2)) / (0.45 * np.sqrt(np.pi))


problem = WaveProblem(
    V,
    T=T,
    stiffness=shear + compression,
    mass=rho * ufl.inner(u, v) * dx,
    damping=[
        Attenuation(q_shear, BAND, part=shear),
        Attenuation(q_compression, BAND, part=compression),
        PML([[-SIDE, -BOTTOM], [SIDE, 0]]),
    ],
    sources=MomentSource(focus, tensor, rate),
)
sol = solve_wave(problem, tol=3e-3)

t, stations = np.linspace(0, T, 641), np.linspace(-4000, 4000, 17)
traces = sol.at(np.column_stack([stations, 0 * stations]), t)
peaks = np.linalg.norm(traces, axis=2).max(axis=1)
X, Y = np.meshgrid(np.linspace(-SIDE, SIDE, 240), np.linspace(-BOTTOM, 0, 100))
moments = [2.2, 5.0]
speeds = np.linalg.norm(sol.at(np.column_stack([X.ravel(), Y.ravel()]), moments), axis=2)

if ground.comm.rank == 0:
    print(sol)
    print(f"peak velocity: {peaks[0]:.2f} m/s on rock, {peaks.max():.2f} m/s in the basin")
    figure, axes = plt.subplot_mosaic(
        "ACD;BCD", figsize=(12, 4.6), width_ratios=[4, 3, 3], layout="constrained"
    )
    along = np.linspace(-EDGE, EDGE, 101)
    outline = np.array([[-EDGE, *along, EDGE], [0, *-floor(along), 0]]) / 1e3
    for key, moment, speed in zip("AB", moments, speeds.T, strict=True):
        picture = axes[key].pcolormesh(
            X / 1e3, Y / 1e3, speed.reshape(X.shape), cmap="magma_r", vmin=0, vmax=0.7 * peaks.max()
        )
        axes[key].plot(*outline, color="0.2", lw=0.8)
        axes[key].plot(*np.divide(focus, 1e3), "*", color="tab:cyan", ms=10)
        axes[key].set(aspect="equal", ylabel="$y$ (km)", title=f"$t$ = {moment} s")
    axes["B"].set_xlabel("$x$ (km)")
    axes["B"].annotate("focus", np.divide(focus, 1e3), (8, -3), textcoords="offset points")
    axes["B"].text(-4.3, -1.1, "rock")
    axes["B"].annotate("sediment", (1.5, -0.35), (2, -1.1), arrowprops={"arrowstyle": "-"})
    figure.colorbar(
        picture, ax=[axes["A"], axes["B"]], label="speed (m/s)", extend="max", shrink=0.8
    )
    for key, name, component in zip("CD", ("horizontal", "vertical"), traces.T, strict=True):
        for station, trace in zip(stations, component.T, strict=True):
            color = "tab:red" if abs(station) < EDGE else "0.1"
            axes[key].plot(t, station / 1e3 + 0.7 * trace / peaks.max(), color=color, lw=0.8)
        axes[key].set(
            xlabel="$t$ (s)",
            ylabel="station (km)",
            xlim=(0, T),
            ylim=(-5, 4.6),
            yticks=range(-4, 5),
            title=f"{name} velocity",
        )
    lines = axes["D"].lines
    axes["D"].legend(
        [lines[0], lines[8]], ["on rock", "on sediment"], loc="lower center", ncols=2, frameon=False
    )
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/basin.png")
