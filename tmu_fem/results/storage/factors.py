"""Write and read a solution's windows: their vectors, and their functions of time."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from scipy import sparse

from tmu_fem.algebra.basis import Basis
from tmu_fem.evolution.coupled.motion import Mixed
from tmu_fem.evolution.interface import Evolution, Motion
from tmu_fem.evolution.lifts import Lifts
from tmu_fem.evolution.polynomial import Polynomials
from tmu_fem.results.amplitudes import Amplitudes
from tmu_fem.results.storage.archive import Reader, Writer
from tmu_fem.results.windows import Window
from tmu_fem.runtime import parallel
from tmu_fem.volterra.duhamel import Duhamel
from tmu_fem.volterra.forcing import Forcing
from tmu_fem.volterra.panels import Panels


def write_window(out: Writer, folder: str, window: Window) -> None:
    """Collective."""
    evolution, amplitudes = window
    lifts, modes = evolution.lifts, window.vectors()[: evolution.omega.size]
    for name, rows in (("modes", modes), ("lifts", lifts.vectors)):
        out.put(folder, **{name: parallel.gather(evolution.comm, rows, axis=1)})
    out.put(folder, omega=evolution.omega, gram=lifts.gram, coupling=evolution.coupling)
    out.put(folder, nodes=amplitudes.nodes, amplitudes=amplitudes.series)
    out.put(folder, cell_errors=amplitudes.cell_errors, norms=amplitudes.norm)
    for k, signal in enumerate(lifts.signals):
        out.put(f"{folder}signals/{k}/", edges=signal.edges, series=signal.series)

    motion = evolution.motion
    if isinstance(motion, Polynomials):
        out.put(f"{folder}polynomials/", edges=motion.edges, series=motion.series)
        return
    if isinstance(motion, Mixed):
        out.put(f"{folder}oscillators/", mix=motion.mix)
        motion = motion.oscillators
    if not isinstance(motion, Duhamel):
        raise NotImplementedError(f"the format has no place for a {type(motion).__name__}")
    damping = np.zeros(motion.omega.size) if motion.damping is None else motion.damping
    out.put(f"{folder}oscillators/", omega=motion.omega, damping=damping, weights=motion.weights)
    write_forcings(out, f"{folder}oscillators/loads/", motion.forcings)


def read_window(read: Reader, folder: str, to_own: sparse.csr_array, comm: MPI.Intracomm) -> Window:
    """`to_own` takes the file's dofs to this rank's. Not collective."""
    m, lifted = f"{folder}modes", f"{folder}lifts"  # the names of those sizes too
    modes, vectors = (
        np.ascontiguousarray((to_own @ read(name, float, name, "dofs").T).T) for name in (m, lifted)
    )
    signals = [_read_panels(read, f"{folder}signals/{k}/") for k in range(len(vectors))]
    lifts = Lifts(vectors, signals, read(f"{folder}gram", float, 2, lifted, lifted))
    nodes = read.times(f"{folder}nodes")
    amplitudes = Amplitudes(
        nodes,
        read(f"{folder}amplitudes", float, "terms", nodes.size - 1, m),
        read(f"{folder}cell_errors", float, 2, nodes.size - 1),
        read(f"{folder}norms", float, 2),
    )
    evolution = Evolution(
        comm=comm,
        span=(float(nodes[0]), float(nodes[-1])),
        free=np.ones(to_own.shape[0], bool),
        basis=Basis.of(modes),
        rotation=np.eye(len(modes)),
        motion=_read_motion(read, folder, m),
        lifts=lifts,
        coupling=read(f"{folder}coupling", float, 2, lifted, m),
    )
    return Window(evolution, amplitudes)


def _read_motion(read: Reader, folder: str, modes: str) -> Motion:
    omega = read(f"{folder}omega", float, modes)
    if f"{folder}polynomials/edges" in read:
        edges = read.times(f"{folder}polynomials/edges")
        series = read(f"{folder}polynomials/series", complex, edges.size - 1, None, modes)
        return Polynomials(omega, edges, series, (-1.0) ** np.arange(series.shape[1]) @ series[0])
    folder += "oscillators/"
    count = folder if (is_mixed := f"{folder}mix" in read) else modes
    own, damping = (read(folder + name, float, count) for name in ("omega", "damping"))
    weights = read(f"{folder}weights", float, None, count)
    forcings = read_forcings(read, f"{folder}loads/", len(weights))
    oscillators = Duhamel(own, forcings, weights, 0.0, np.zeros(own.size, complex), damping)
    if not is_mixed:
        return oscillators
    mix, every = read(f"{folder}mix", float, 2 * own.size, modes, 2), range(omega.size)
    return Mixed(oscillators, mix, np.zeros(own.size), 0.0, omega, every, every)


def write_forcings(out: Writer, folder: str, forcings: Sequence[Forcing]) -> None:
    for k, forcing in enumerate(forcings):
        out.put(f"{folder}{k}/", impulses=forcing.impulses)
        for name, part in (("regular", forcing.regular), ("weak", forcing.weak)):
            if part is not None:
                out.put(f"{folder}{k}/{name}/", edges=part.edges, series=part.series)


def read_forcings(read: Reader, folder: str, count: int) -> list[Forcing]:
    forcings, known = [], dict[bytes, np.ndarray]()
    for k in range(count):
        parts: list[Panels | None] = [None, None]
        for place, name in enumerate((f"{folder}{k}/regular/", f"{folder}{k}/weak/")):
            if f"{name}edges" in read:
                panels = _read_panels(read, name)
                edges = known.setdefault(panels.edges.tobytes(), panels.edges)  # shared is faster
                parts[place] = Panels(edges, panels.series)
        impulses = read(f"{folder}{k}/impulses", float, None, 2)
        forcings.append(Forcing(parts[0], parts[1], impulses))
    return forcings


def _read_panels(read: Reader, folder: str) -> Panels:
    edges = read.times(f"{folder}edges")
    return Panels(edges, read(f"{folder}series", float, None, edges.size - 1))
