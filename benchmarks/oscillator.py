"""`solve_ode` beside SciPy, and beside itself."""

import math
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import integrate, signal, special

from benchmarks import measure
from tmu_fem import Samples, solve_ode
from tmu_fem.runtime.checks import Array

FIRST_RTOL, STEP = 1e-7, 10**-0.25  # of the search for each method's loosest tolerance
PARTS = {
    "sampling": ("forms.py", "oscillator"),
    "moments": ("distributed.py", "own_moments"),
    "matrix": ("system.py", "_matrix"),
    "factor": ("linear_solver.py", "__init__"),
    "solves": ("linear_solver.py", "solve"),
    "mesh": ("mesh.py", "create_time_mesh"),
}


def main() -> None:
    resonance()
    duffing()
    record()
    stiffness()
    damping()
    growth()


def best_peer(
    slope: Callable[[float, Array], tuple[float, float]],
    t: Array,
    start: list[float],
    sizes: Array,
    error: Callable[[Array, Array], float],
    target: float,
) -> tuple[str, Callable[[], Array]]:
    """Return the quickest method of `solve_ivp`, and a run at its loosest tolerance that serves."""

    def peer(method: str, rtol: float, patience: float = 0.0) -> Array:
        deadline = time.perf_counter() + patience

        def watched(s: float, y: Array) -> tuple[float, float]:
            if time.perf_counter() > deadline:
                raise TimeoutError
            return slope(s, y)

        options = {"rtol": rtol, "atol": sizes * rtol, "t_eval": t}
        f = watched if patience else slope
        return integrate.solve_ivp(f, t[[0, -1]], start, method, **options).y

    best = 20.0, "", 0.0
    for method in ("LSODA", "DOP853", "RK45", "Radau", "BDF", "RK23"):
        rtol = FIRST_RTOL
        try:
            while (reached := error(*peer(method, rtol, 2 * best[0]))) > target:
                rtol *= min(STEP, np.sqrt(target / reached))
        except TimeoutError:
            continue  # it is slower than the best before it is accurate
        best = min(best, (measure.timed(partial(peer, method, rtol))[0], method, rtol))
    return best[1], partial(peer, *best[1:])


def resonance(target: float = 1e-7) -> None:
    """Each method takes its loosest tolerance that meets the target, at 20,001 times."""
    t = np.linspace(0, 10, 20_001)
    exact = np.array([t * np.sin(1e3 * t) / 2, (np.sin(1e3 * t) + 1e3 * t * np.cos(1e3 * t)) / 2e3])

    def error(u: Array, v: Array) -> float:
        return float(np.linalg.norm([1e3 * u, v] - exact) / np.linalg.norm(exact))

    def ours(**mesh: Any) -> tuple[Array, Array]:
        sol = solve_ode(lambda t: np.cos(1e3 * t), mu=1e6, T=10, degree=10, **mesh)
        return sol(t), sol.derivative(t)

    def slope(s: float, y: Array) -> tuple[float, float]:
        return y[1], math.cos(1e3 * s) - 1e6 * y[0]

    method, peer = best_peer(slope, t, [0, 0], np.array([5e-3, 5]), error, target)
    adaptive = partial(ours, tol=target)
    cells = next(n for n in range(2000, 10**4, 100) if error(*ours(cells=n)) <= target)
    jobs = peer, partial(ours, cells=cells), adaptive
    (slow, y), *runs = measure.in_turns(*jobs)
    names = f"cos(1000t), mu = 1e6, on {cells} cells, against solve_ivp", "the same, by tol"
    for name, (seconds, result) in zip(names, runs, strict=True):
        reached = error(*result)
        figures = f"ours {seconds:.3f} s ({reached:.1e}), {method} {slow:.2f} s ({error(*y):.1e})"
        met = slow >= 10 * seconds and reached <= target
        measure.report(name, figures, slow / seconds, "10", met)
    measure.show_profile(measure.profile(adaptive, PARTS))


def duffing(target: float = 1e-7) -> None:
    """u'' + 1e6 u + 1e4 u³ = 0 over 160 periods. From u0 = 1 it is Jacobi's function cn."""
    t, rate = np.linspace(0, 1, 20_001), math.sqrt(1e6 + 1e4)
    sn, cn, dn, _ = special.ellipj(rate * t, 1e4 / (2 * rate**2))
    exact = np.array([1e3 * cn, -rate * sn * dn])

    def error(u: Array, v: Array) -> float:
        return float(np.linalg.norm([1e3 * u, v] - exact) / np.linalg.norm(exact))

    def ours() -> tuple[Array, Array]:
        sol = solve_ode(
            0, mu=1e6, extra=lambda t, u, du: 1e4 * u**3, T=1, u0=1, tol=target, degree=10
        )
        return sol(t), sol.derivative(t)

    def slope(s: float, y: Array) -> tuple[float, float]:
        return y[1], -1e6 * y[0] - 1e4 * y[0] ** 3

    method, peer = best_peer(slope, t, [1, 0], np.array([1, 1e3]), error, target)
    (other, y), (seconds, result) = measure.in_turns(peer, ours)
    figures = (
        f"ours {seconds:.3f} s ({error(*result):.1e}), {method} {other:.3f} s ({error(*y):.1e})"
    )
    measure.report("Duffing, mu = 1e6, by tol, against solve_ivp", figures, other / seconds)


def record(target: float = 1e-6) -> None:
    """White noise, for which `lsim` is exact at the samples. That is where both are compared."""
    t, mu = np.arange(10**6) * 1e-3, 4 * np.pi**2
    values = np.random.default_rng(0).standard_normal(t.size)

    def ours(**options: Any) -> Array:
        return solve_ode(Samples(t, values), mu=mu, **options)(t)

    adaptive = partial(ours, T=t[-1], tol=target, degree=3)
    (peer, exact), *runs = measure.in_turns(
        lambda: signal.lsim(([1], [1, 0, mu]), values, t)[1],
        partial(ours, nodes=t, degree=2),
        adaptive,
        rounds=2,
    )
    names = "a record of 1e6 samples, a node at each, against lsim", "the same, by tol"
    for name, (seconds, u) in zip(names, runs, strict=True):
        error = np.abs(u - exact).max() / np.abs(exact).max()
        figures = f"ours {seconds:.2f} s ({error:.1e}), lsim {peer:.2f} s"
        measure.report(name, figures, peer / seconds, "1", seconds < peer and error <= target)
    measure.show_profile(measure.profile(adaptive, PARTS))


def stiffness() -> None:
    jobs = (partial(solve_ode, load, mu=mu, T=1, cells=10**4) for mu in (1, 1e12))
    (slow, _), (fast, _) = measure.in_turns(*jobs, rounds=2)
    figures = f"{1e3 * fast:.1f} ms against {1e3 * slow:.1f} ms"
    measure.report("1e4 cells, mu = 1e12 against 1", figures, fast / slow, "<= 2", fast <= 2 * slow)


def damping() -> None:
    """The slowest of light, critical and heavy damping, with layers both wide and thin."""
    values = 0, 1, 20, 1e3, 1e6, 1e12
    jobs = (partial(solve_ode, load, mu=100, damping=c, T=1, cells=10**4) for c in values)
    none, *others = (seconds for seconds, _ in measure.in_turns(*jobs, rounds=2))
    case, worst = "1e4 cells, the slowest c from 1 to 1e12 against 0", max(others)
    figures = f"{1e3 * worst:.1f} ms against {1e3 * none:.1f} ms"
    measure.report(case, figures, worst / none, "<= 2", worst <= 2 * none)


def growth() -> None:
    small, large = (measure.in_new_process(__name__, 10**k) for k in (5, 6))
    ratio = large["seconds"] / small["seconds"]
    figures = f"{large['seconds']:.2f} s and {large['memory']:.2f} GB, {small['seconds']:.3f} s"
    met = ratio <= 14 and large["memory"] < 1
    measure.report("1e6 against 1e5 linear cells", figures, ratio, "<= 14, under 1 GB", met)

    seconds = measure.profile(lambda: solve_ode(load, mu=100, T=1, cells=10**6), PARTS)
    volterra = seconds["sampling"] + seconds["moments"]
    rest = seconds["matrix"] + seconds["factor"] + seconds["solves"]
    case = "1e6 linear cells, the Volterra load against the matrix and the solve"
    figures = f"{volterra:.2f} s against {rest:.2f} s"
    measure.report(case, figures, volterra / rest, "<= 1", volterra <= rest)
    measure.show_profile(seconds)


def load(t: Array) -> Array:
    """Return u'' + 100u for u = t² sin 3t."""
    return (2 + 91 * t**2) * np.sin(3 * t) + 12 * t * np.cos(3 * t)


if __name__ == "__main__":
    solve_ode(load, mu=100, T=1, cells=10)
    cells = int(sys.argv[1])
    measure.answer(
        seconds=measure.timed(lambda: solve_ode(load, mu=100, T=1, cells=cells).error)[0]
    )
