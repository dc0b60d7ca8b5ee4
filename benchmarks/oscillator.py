"""`solve_ode` beside SciPy, and beside itself."""

import sys
import time

import numpy as np
from scipy import integrate, signal

from benchmarks import measure
from tmu_fem import Samples, solve_ode
from tmu_fem.checks import Array

LADDER = 10 ** -np.arange(3, 13.5, 0.25)


def main() -> None:
    resonance()
    record()
    stiffness()
    growth()


def resonance(target: float = 1e-7) -> None:
    """Each side takes its loosest tolerance that meets the target, at 20,001 times."""
    t = np.linspace(0, 10, 20_001)
    exact = np.array([t * np.sin(1e3 * t) / 2, (np.sin(1e3 * t) + 1e3 * t * np.cos(1e3 * t)) / 2e3])

    def error(u: Array, v: Array) -> float:
        return float(np.linalg.norm([1e3 * u, v] - exact) / np.linalg.norm(exact))

    def ours() -> tuple[Array, Array]:
        sol = solve_ode(lambda t: np.cos(1e3 * t), mu=1e6, T=10, tol=0.5 * target, degree=16)
        return sol(t), sol.derivative(t)

    def peer(method: str, rtol: float, patience: float) -> Array:
        deadline = time.perf_counter() + patience

        def slope(s: float, y: Array) -> tuple[float, float]:
            if time.perf_counter() > deadline:
                raise TimeoutError
            return y[1], np.cos(1e3 * s) - 1e6 * y[0]

        options = {"rtol": rtol, "atol": [5e-3 * rtol, 5 * rtol], "t_eval": t}
        return integrate.solve_ivp(slope, (0, 10), [0, 0], method, **options).y

    ours()
    best, name, reached = 20.0, "", 0.0
    for method in ("DOP853", "LSODA", "RK45", "Radau", "BDF", "RK23"):
        try:
            rtol = next(r for r in LADDER[16:] if error(*peer(method, r, 1.5 * best)) <= target)
        except (TimeoutError, StopIteration):
            continue  # it is slower than the best before it is accurate
        seconds, y = measure.timed(lambda m=method, r=rtol: peer(m, r, np.inf))
        best, name, reached = min((best, name, reached), (seconds, method, error(*y)))
    seconds, result = measure.timed(ours)
    figures = f"ours {seconds:.3f} s ({error(*result):.1e}), {name} {best:.2f} s ({reached:.1e})"
    met = best >= 10 * seconds and error(*result) <= target
    measure.report("cos(1000t), mu = 1e6, against solve_ivp", figures, best / seconds, "10", met)


def record(target: float = 1e-6) -> None:
    """White noise, for which `lsim` is exact at the samples. That is where both are compared."""
    t, mu = np.arange(10**6) * 1e-3, 4 * np.pi**2
    values = np.random.default_rng(0).standard_normal(t.size)
    peer, (_, exact, _) = measure.timed(lambda: signal.lsim(([1], [1, 0, mu]), values, t))
    for name, options, goal in (
        ("a record of 1e6 samples, a node at each, against lsim", {"nodes": t}, "1"),
        (
            "the same, with tol=1e-6 in the energy norm",
            {"T": t[-1], "tol": target, "degree": 3},
            "",
        ),
    ):
        seconds, u = measure.timed(lambda o=options: solve_ode(Samples(t, values), mu=mu, **o)(t))
        error = np.abs(u - exact).max() / np.abs(exact).max()
        figures = f"ours {seconds:.2f} s ({error:.1e}), lsim {peer:.2f} s"
        measure.report(name, figures, peer / seconds, goal, seconds < peer and error <= target)


def stiffness() -> None:
    slow, fast = (
        measure.timed(lambda mu=mu: solve_ode(load, mu=mu, T=1, cells=10**4))[0] for mu in (1, 1e12)
    )
    figures = f"{1e3 * fast:.1f} ms against {1e3 * slow:.1f} ms"
    measure.report("1e4 cells, mu = 1e12 against 1", figures, fast / slow, "<= 2", fast <= 2 * slow)


def growth() -> None:
    small, large = (measure.in_new_process(__name__, 10**k) for k in (5, 6))
    ratio = large["seconds"] / small["seconds"]
    figures = f"{large['seconds']:.2f} s and {large['memory']:.2f} GB, {small['seconds']:.3f} s"
    met = ratio <= 14 and large["memory"] < 1
    measure.report("1e6 against 1e5 linear cells", figures, ratio, "<= 14, under 1 GB", met)

    parts = {
        "sampling": ("forms.py", "oscillator"),
        "moments": ("distributed.py", "own_moments"),
        "matrix": ("system.py", "_matrix"),
        "factor": ("linear_solver.py", "__init__"),
        "solves": ("linear_solver.py", "solve"),
        "mesh": ("mesh.py", "create_time_mesh"),
    }
    seconds = measure.profile(lambda: solve_ode(load, mu=100, T=1, cells=10**6), parts)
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
