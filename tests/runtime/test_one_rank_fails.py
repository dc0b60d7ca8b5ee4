"""What goes wrong on one rank ends the call on all, and Ctrl-C ends the run."""

import os
import pickle
import signal
import sys
import threading
import warnings
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import tmu_fem
from tests.support.waves import box, left, wall
from tmu_fem import (
    DrivenBoundary,
    PointSource,
    Rayleigh,
    Ricker,
    Samples,
    Source,
    WaveProblem,
    adapt_wave,
    solve_ode,
    solve_spacetime,
    solve_wave,
)
from tmu_fem.runtime import parallel

comm = MPI.COMM_WORLD
last = comm.rank == comm.size - 1
V = fem.functionspace(box(1, 12), ("P", 2))


def mode(x):
    return np.cos(np.pi * x[0])


def plain(V, **data):
    return WaveProblem(V, **{"T": 0.5, "u0": mode, **data})


class Unsendable(LookupError):
    def __init__(self, first, second):
        super().__init__(first + second)


def errors_in_callables(folder):
    sol = solve_wave(plain(V))
    errors = [SystemExit(3), KeyboardInterrupt(), Unsendable("only ", "here")]
    for error in errors[: 1 if comm.size > 2 else None]:

        def failing(f, error=error):
            def fails(*args):
                if last:
                    raise error
                return f(*args)

            return fails

        def finer_fails(W):
            return plain(W) if W is V else failing(plain)(W)

        data = [{name: failing(lambda x: 1 + x[0])} for name in ("c", "u0", "v0")]
        sources = [Source(failing(mode), 1), Source(1, failing(np.sin))]
        sources += [failing(lambda x, t: x[0] * t), DrivenBoundary(wall(V, 1.0), failing(np.sin))]
        data += [{"sources": source} for source in sources]
        calls = [partial(solve_wave, plain(V, **each)) for each in data]
        calls += [
            partial(adapt_wave, failing(plain), V),
            partial(adapt_wave, finer_fails, V),
            partial(sol.at, [0.5], 0.1, of=failing(ufl.grad)),
            partial(sol.write, folder / "u.pvd", 0.1, fields={"s": failing(ufl.grad)}),
            partial(solve_ode, failing(np.sin), mu=1, T=1, cells=9),
            partial(solve_spacetime, plain(V, u0=failing(mode))),
        ]
        for call in calls:
            with pytest.raises(LookupError if isinstance(error, Exception) else type(error)):
                call()


def bad_values():
    sol, changed = solve_wave(plain(V)), plain(V)
    changed.T = -1 if last else 1
    calls = [
        partial(solve_wave, changed),
        partial(solve_wave, plain(V), progress="no" if last else False),
        partial(solve_wave, plain(V), petsc_options=[] if last else {}),
        partial(solve_ode, 1, mu=1, T=1, cells=9, petsc_options="lu" if last else None),
        partial(sol.at, [0.5], 0.1, derivative=3 if last else 1),
        partial(adapt_wave, lambda V: plain(V, damping=Rayleigh(-1 if last else 1, 0)), V),
        partial(adapt_wave, lambda V: None if last else plain(V), V),
    ]
    for call in calls:
        with pytest.raises(ValueError, match=r"must (be|not|return)"):
            call()


def values_that_differ():
    sol, a = solve_wave(plain(V)), 1.0 + last
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    data = [{"c": a}, {"c": fem.Constant(V.mesh, a)}, {"v0": a}, {"mass": 2 * a * u * v * ufl.dx}]
    data += [{"damping": Rayleigh(a, 0)}, {"bcs": [wall(V, 0.0, left)] * last}]
    sources = [Source(a, 1), PointSource(0.5, 2 * Ricker(a)), Source(1, Samples([0, 1], [0, a]))]
    calls = [partial(plain, V, **each) for each in (*data, *({"sources": s} for s in sources))]
    calls += [
        partial(solve_wave, plain(V), petsc_options={"pc_type": "jacobi"} if last else None),
        partial(sol.at, [0.5], 0.1, derivative=last),
        partial(sol.at, [0.5], 0.1, of=ufl.grad if last else None),
        partial(sol.write, "u.pvd", 0.1, fields={"s": lambda u: a * u}),
        partial(sol.at, [0.5], [0.1] if last else 0.1),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="same on every rank"):
            call()


def warning_calls():
    idle = plain(V, sources=DrivenBoundary(wall(V, 0.0, left), np.sin))
    return [
        partial(solve_wave, idle),
        partial(solve_wave, plain(V, sources=Source(lambda x: 0 * x[0], 1))),
        partial(solve_wave, plain(V), tol=1e-30),
        partial(adapt_wave, plain, V, tol=1e-9, max_unknowns=30),
        partial(solve_ode, np.sin, mu=1, T=1, tol=1e-9, max_cells=9),
        partial(solve_ode, 1, mu=1, T=1, cells=9, petsc_options={"no_such_option": 1}),
        partial(solve_spacetime, plain(V), tol=1e-9, max_unknowns=100),
    ]


def warnings_as_errors():
    for call in warning_calls():
        with warnings.catch_warnings(action="error" if last else "ignore"), pytest.raises(Warning):
            call()


def kept_frames():
    """MPICH has about 2,000 communicators."""
    sol, times = solve_wave(plain(V), tol=1e-8), np.linspace(0, 0.5, 1100)
    frames = [sol(t) for t in times]
    x = V.tabulate_dof_coordinates().T
    for t, frame in zip(times, frames, strict=True):
        assert np.abs(frame.x.array - mode(x) * np.cos(np.pi * t)).max() < 1e-3


def ctrl_c_that_all_catch():
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        solve_ode(lambda t: press_ctrl_c() if last else t, mu=1, T=1, cells=9)
    assert signal.alarm(0) == 0


def all_cases():
    errors_in_callables(Path.cwd())
    bad_values()
    values_that_differ()
    if comm.size == 2:  # more ranks than cores are slow
        ctrl_c_that_all_catch()
        warnings_as_errors()
        kept_frames()


def build_that_communicates():
    def build(V):
        if last:
            raise KeyError("only here")
        return plain(V, u0=fem.Function(V))

    parallel.PATIENCE = 0.5
    adapt_wave(build, V)


def press_ctrl_c():
    os.kill(os.getpid(), signal.SIGINT)


def interrupted_compilation():
    """Rank 0 compiles, and the others wait for it inside MPI."""
    import cffi

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    parallel._PATIENCE_AFTER_CTRL_C = 0.2
    cffi.FFI.compile = lambda *_, **__: press_ctrl_c()
    solve_wave(plain(V))


def launch(python, case, ranks, folder):
    return python("-m", __name__, case, ranks=ranks, cwd=folder)


def test_one_rank(tmp_path):
    errors_in_callables(tmp_path)
    bad_values()
    warnings_as_errors()


@pytest.mark.parametrize("ranks", [2, 3])
def test_several_ranks(script, ranks):
    script(__file__, "all_cases", ranks=ranks)


def test_ranks_that_cannot_be_told_are_aborted(python, tmp_path):
    run = launch(python, "build_that_communicates", 2, tmp_path)
    assert run.returncode and "KeyError: 'only here'" in run.stderr and "aborted" in run.stderr


@pytest.mark.parametrize("ranks", [1, 2])
def test_ctrl_c_ends_a_compilation_and_leaves_no_lock(python, ranks, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    run = launch(python, "interrupted_compilation", ranks, tmp_path)
    assert run.returncode and "KeyboardInterrupt" in run.stderr and "compile" in run.stderr
    assert (tmp_path / "fenics").is_dir() and not list(tmp_path.glob("fenics/*.c"))


def test_warnings_point_at_the_users_line():
    for call in warning_calls():
        with warnings.catch_warnings(record=True, action="always") as caught:
            call()
        assert {warning.filename for warning in caught} == {__file__}


def test_the_guard_leaves_no_trace():
    before, found = signal.getsignal(signal.SIGINT), []
    thread = threading.Thread(target=lambda: found.append(solve_ode(2, mu=0, T=3, cells=2)(3)))
    thread.start()
    thread.join()
    assert found == pytest.approx([9]) and solve_ode(2, mu=0, T=3, cells=2)(3) == found[0]
    assert signal.getsignal(signal.SIGINT) is before
    assert pickle.loads(pickle.dumps(solve_wave)) is tmu_fem.solve_wave


if __name__ == "__main__":
    globals()[sys.argv[1]]()
