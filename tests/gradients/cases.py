"""Small problems for each kind of dependence, and the checks of their derivatives. On any ranks."""

import warnings
from functools import cache
from types import SimpleNamespace

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from tmu_fem import (
    PML,
    Attenuation,
    DrivenBoundary,
    Impulse,
    ModalDamping,
    MomentSource,
    PointSource,
    Rayleigh,
    ResolutionWarning,
    Ricker,
    Samples,
    Source,
    WaveProblem,
    WaveSolver,
    WeakDerivative,
    linearize,
)

TOL, TIGHT, STEP = 1e-4, 1e-8, 1e-4
PULSE, BAND = Ricker(2.0), (0.5, 6.0)


def function(space, formula):
    f = fem.Function(space)
    f.interpolate(formula)
    return f


def entries(item):
    """Return a view of a control's entries, or a direction's or a gradient's."""
    if isinstance(item, fem.Function):
        return item.x.array
    return (item.value if isinstance(item, fem.Constant) else item).reshape(-1)


def dot(gradients, directions):
    total = 0.0
    for g, d in zip(gradients, directions, strict=True):
        if isinstance(g, fem.Function):
            own = slice(g.x.index_map.size_local * g.x.block_size)
            total += g.function_space.mesh.comm.allreduce(g.x.array[own] @ d.x.array[own])
        else:
            total += np.sum(g * d)
    return total


def rough(control):
    """Return a direction that is noise, of the control's size."""
    generator, comm = np.random.default_rng(1), MPI.COMM_WORLD
    size = comm.allreduce(np.abs(entries(control)).max(initial=0.0), MPI.MAX) or 1.0
    if isinstance(control, fem.Constant):
        return np.array(size * generator.uniform(0.5, 1, control.ufl_shape))
    direction = fem.Function(control.function_space)
    direction.x.array[:] = size * generator.uniform(-1, 1, direction.x.array.size)
    direction.x.scatter_forward()
    return direction


def moved_traces(case, directions, steps):
    """Return the traces of tight solves, with the controls moved by each step."""
    starts, traces = [entries(control).copy() for control in case.controls], []
    with WaveSolver(case.problem) as solver, warnings.catch_warnings(action="ignore"):
        for step in [*steps, None]:
            for control, start, d in zip(case.controls, starts, directions, strict=True):
                entries(control)[:] = start + (step or 0.0) * entries(d)
            if step is not None:
                sol = solver.solve(tol=TIGHT, degree=12)
                traces.append(sol.at(case.points, case.times, **case.reading))
    return traces


def errors(case, step=STEP):
    """Return in units of tol: `change` against differences, and `gradient` against both.

    A central difference is the odd part of Taylor's remainder. The weights are half noise.
    """
    warnings.simplefilter("ignore", ResolutionWarning)
    warnings.filterwarnings("ignore", ".*the PML")  # the gradient is of what is computed
    directions = [rough(control) for control in case.controls]
    arguments = case.problem, case.controls, case.points, case.times
    with linearize(*arguments, tol=case.tol, **case.reading) as linear:
        change = linear.change(directions)
        noise = np.random.default_rng(2).standard_normal(change.shape)
        weights = change / np.linalg.norm(change) + noise / np.linalg.norm(noise)
        slope = dot(linear.gradient(weights), directions)
    after, before = moved_traces(case, directions, [step, -step])
    differences = (after - before) / (2 * step)
    found = [
        np.linalg.norm(change - differences) / np.linalg.norm(differences),
        abs(slope / np.sum(weights * differences) - 1),
        abs(slope / np.sum(weights * change) - 1),
    ]
    return np.array(found) / case.tol


def model(domain, degree, points, times, shape=()):
    """Return a space, some functions and forms on it, and `case`, which poses a problem."""
    V, Q = fem.functionspace(domain, ("P", degree, shape)), fem.functionspace(domain, ("P", 1))
    u, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.dx
    c, rho = (
        function(Q, lambda x: 1 + 0.3 * x[0] + 0.2 * x[1]),
        function(Q, lambda x: 1 + x[0] ** 2),
    )
    bump = function(Q, lambda x: np.exp(-30 * (x[0] - 0.4) ** 2))
    quality, k = function(Q, lambda x: 20 + 10 * x[0]), fem.Constant(domain, 0.7)
    forms = {"stiffness": c**2 * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx}
    forms["mass"] = rho * ufl.inner(u, v) * dx
    defaults = {"T": float(np.max(times))}

    def case(controls, of=None, derivative=0, tol=TOL, **data):
        problem, reading = WaveProblem(V, **defaults | data), {"of": of, "derivative": derivative}
        places = {"points": points, "times": times}
        return SimpleNamespace(
            problem=problem, controls=controls, reading=reading, tol=tol, **places
        )

    names = {
        "V": V,
        "Q": Q,
        "u": u,
        "v": v,
        "c": c,
        "rho": rho,
        "bump": bump,
        "quality": quality,
        "k": k,
    }
    return SimpleNamespace(**names, forms=forms, defaults=defaults, case=case)


def held(V, where, value=0.0):
    return fem.dirichletbc(value, fem.locate_dofs_geometrical(V, where), V)


@cache
def string():
    times = np.sort(np.append(np.linspace(0, 2, 41), [0.013, 1.234]))
    m = model(mesh.create_unit_interval(MPI.COMM_WORLD, 12), 3, [0.21, 0.55, 0.9], times)
    m.defaults |= {"bcs": held(m.V, lambda x: x[0] < 1e-9), "sources": PointSource(0.3, PULSE)}
    m.end = held(m.V, lambda x: x[0] > 1 - 1e-9, 1.0)
    m.start = function(m.V, lambda x: np.exp(-60 * (x[0] - 0.5) ** 2))
    record = np.append(0, np.random.default_rng(1).standard_normal(20))
    m.record = Samples(np.linspace(0, 2, 21), record)
    return m


def on_a_string():
    m = string()
    c, rho, k, bump, both, u, v = m.c, m.rho, m.k, m.bump, m.forms, m.u, m.v
    rayleigh, kicks = Rayleigh(0.3, 1e-3), Impulse(0.5) + WeakDerivative(np.cos) + 1.0
    sudden = {"u0": m.start, "v0": k * bump * c, "sources": ()}
    nothing, weight = fem.Function(m.V), Source(k * bump, 1.0 + PULSE)

    def steady(t):
        return np.sin(9 * t) * (1 - np.exp(-((2 * t) ** 6)))

    def moving(x, t):
        return np.exp(-90 * (x[0] - 0.2 - 0.3 * t) ** 2) * PULSE(t)

    def waving(x, t):
        return x[0] * PULSE(t)

    dashpots, lossy = k * c * u * v * ufl.ds + k * u * v * ufl.dx, Attenuation(m.quality, BAND)
    shapes = [Source(k * bump, steady), Source(nothing, PULSE), Source(k**2 * v * ufl.ds, PULSE)]
    return {
        "speed and of": lambda: m.case([k, c], of=lambda u: k * c**2 * ufl.grad(u), c=c),
        "constant speed": lambda: m.case([k], c=k, derivative=1),
        "damping": lambda: m.case([k, c, rho], derivative=2, damping=[rayleigh, dashpots], **both),
        "shapes": lambda: m.case([k, bump, nothing], sources=shapes),
        "initial data": lambda: m.case([m.start, k, bump, c, rho], **sudden, **both),
        "initial data, acceleration": lambda: m.case([c, rho], derivative=2, **sudden, **both),
        "modal damping": lambda: m.case([m.start, bump], damping=ModalDamping(0.05), **sudden),
        "impulses": lambda: m.case(
            [k, c, rho], derivative=1, sources=Source(k * bump, kicks), **both
        ),
        "records": lambda: m.case(
            [k, c, rho],
            sources=[Source(k * bump, m.record), DrivenBoundary(m.end, m.record)],
            **both,
        ),
        "static": lambda: m.case([k, c, rho], u0="static", sources=weight, **both),
        "driven": lambda: m.case(
            [c, rho], sources=DrivenBoundary(m.end, PULSE), damping=rayleigh, **both
        ),
        "callables": lambda: m.case(
            [c], sources=[moving, DrivenBoundary(m.end, field=waving)], **both
        ),
        "attenuation, static": lambda: m.case(
            [c, m.quality], u0="static", sources=weight, damping=lossy, **both
        ),
    }


@cache
def ground(degree=3, shape=()):
    corners, cell = [[-0.25, -0.25], [1.0, 1.0]], mesh.CellType.quadrilateral
    domain = mesh.create_rectangle(MPI.COMM_WORLD, corners, [5, 5], cell)
    points = [[0.21, 0.3], [0.55, 0.9], [0.6, 0.1], [0.9, 0.55]]
    m = model(domain, degree, points, np.linspace(0, 1.6, 33), shape)
    m.layer = PML([[0, 0], [0.75, 1]])
    m.spot = function(m.Q, lambda x: 1.0 * (np.hypot(x[0] - 0.25, x[1] - 0.5) < 0.1))
    m.defaults |= {"sources": PointSource([0.3, 0.4], PULSE), "damping": m.layer}
    return m


def elastic():
    """Lamé's constants as one vector, a moment tensor, and stresses."""
    m = ground(3, (2,))
    lame = fem.Constant(m.V.mesh, [0.8, 0.6])

    def stress(u):
        return m.c * (lame[0] * ufl.div(u) * ufl.Identity(2) + 2 * lame[1] * ufl.sym(ufl.grad(u)))

    stiffness = ufl.inner(stress(m.u), ufl.grad(m.v)) * ufl.dx
    source = MomentSource([0.3, 0.4], [[0, 1], [1, 0]], PULSE)
    return m.case([lame, m.c], of=stress, stiffness=stiffness, sources=source)


def every_kind():
    """Most kinds at once, and the share of a layer that stretches the other axes."""
    m = ground()
    c, k, u, v = m.c, m.k, m.u, m.v
    skew = 0.3 * k * (u.dx(0) * v - u * v.dx(0)) * ufl.dx
    dashpots = k * c * u * v * ufl.ds + 0.1 * k * c("+") * u("+") * v("+") * ufl.dS
    losses = [PML(m.layer.box, cross=0.1), Rayleigh(0.3, 1e-3), skew + dashpots]
    data = {"damping": losses, "sources": Source(m.spot, PULSE), "of": lambda u: k * u}
    return m.case([m.rho, k, c, m.spot], **data, **m.forms)


def lossy_rod():
    """A speed that is known only at quadrature points, and a part of it that is lossy."""
    m = string()
    element = basix.ufl.quadrature_element(m.V.mesh.basix_cell(), degree=6)
    c = fem.Function(fem.functionspace(m.V.mesh, element))
    c.x.array[:] = 1.2
    slopes, dx = m.u.dx(0) * m.v.dx(0), ufl.dx(degree=6)
    losses = [PML([0, 0.75]), Attenuation(m.quality, BAND, part=m.k * slopes * dx)]
    data = {"stiffness": c**2 * slopes * dx, "damping": losses}
    return m.case([c, m.quality, m.k], derivative=1, **data)


def from_a_state():
    """The adjoint then holds every mode, so there are few."""
    m = model(mesh.create_unit_interval(MPI.COMM_WORLD, 6), 2, [0.2, 0.6], np.linspace(0, 1, 5))
    start = function(m.V, lambda x: np.exp(-60 * (x[0] - 0.3) ** 2))
    losses = [PML([0, 2 / 3]), Attenuation(30.0, BAND)]
    return m.case([start, m.k, m.c], u0=start, v0=m.k * start, damping=losses, **m.forms)


def beside_a_layer():
    return {case.__name__: case for case in (every_kind, elastic, lossy_rod, from_a_state)}
