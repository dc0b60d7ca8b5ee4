"""The survey by Devito, as a script for a venv that has it.

python benchmarks/survey_devito.py '{"h": 0.0125, ...}'   all shots; prints seconds and error
python benchmarks/survey_devito.py reference              makes survey_reference.npy anew

The scheme is leapfrog of fourth order, by the modified equation, with staggered differences. At
either level of error that beats plain leapfrog. The surface is an odd mirror, and the other sides
have Cerjan's sponge: (∂ₜ + σ)² in place of ∂ₜ².
"""

import json
import sys
import time
from typing import NamedTuple

import numpy as np
import survey_model as model
from devito import NODE, Eq, Function, Grid, Operator, SparseTimeFunction, TimeFunction
from scipy.interpolate import CubicSpline
from survey_model import Array


class Settings(NamedTuple):
    h: float  # it divides 0.05, so that shots and receivers lie on the grid
    order: int  # in space
    dt: float
    side: float  # the sponge's depth at the sides,
    bottom: float  # and below
    strength: float  # the largest σ, in units of c/depth
    dtype: str = "float32"


# No echo comes back within T.
REFERENCE = Settings(0.00625, 12, 0.001, 2.2, 1.65, 0.0, "float64")


class Survey:
    """One compiled operator, which serves every shot."""

    def __init__(self, settings: Settings) -> None:
        h, order, dt, side, bottom, strength, dtype = settings
        top, beside, below = order, round(side / h), round(bottom / h)
        xs = h * np.arange(-beside, round(model.WIDTH / h) + beside + 1)
        zs = h * np.arange(-top, round(model.DEPTH / h) + below + 1)
        extent, origin = (np.ptp(xs), np.ptp(zs)), (xs[0], zs[0])
        grid = Grid((xs.size, zs.size), extent, origin, dtype=np.dtype(dtype).type)
        (x, z), step = grid.dimensions, grid.stepping_dim
        X, Z = np.meshgrid(xs, zs, indexing="ij")

        def field(name: str, values: Array | float, staggered: object = None) -> Function:
            function = Function(name=name, grid=grid, space_order=order, staggered=staggered)
            function.data[:] = values
            return function

        c, rho = model.speed(X, abs(Z)), model.density(X, abs(Z))
        out_x = np.maximum(abs(X - model.WIDTH / 2) - model.WIDTH / 2, 0) / side
        out_z = np.maximum(Z - model.DEPTH, 0) / bottom
        sigma = strength * c * (out_x**2 / side + out_z**2 / bottom)
        decay, gain = field("decay", np.exp(-sigma * dt)), field("gain", dt**2 * rho * c**2)
        bx = field("bx", 1 / model.density(X + h / 2, abs(Z)), x)
        bz = field("bz", 1 / model.density(X, abs(Z + h / 2)), z)
        qx, qz = field("qx", 0.0, x), field("qz", 0.0, z)
        p = TimeFunction(name="p", grid=grid, time_order=2, space_order=order, staggered=NODE)
        a = TimeFunction(name="a", grid=grid, time_order=1, space_order=order, staggered=NODE)

        self._times = dt * np.arange(int(model.T / dt) + 3)
        count, receivers = self._times.size, model.RECEIVERS
        source = SparseTimeFunction(name="source", grid=grid, npoint=1, nt=count)
        bend = SparseTimeFunction(name="bend", grid=grid, npoint=1, nt=count)
        before, now, after = (model.wavelet(self._times + shift) / h**2 for shift in (-dt, 0, dt))
        source.data[:, 0], bend.data[:, 0] = now, before - 2 * now + after
        record = SparseTimeFunction(name="record", grid=grid, npoint=receivers.size, nt=count)
        record.coordinates.data[:] = [(at, model.TOWED) for at in receivers]

        def mirror(f: TimeFunction) -> list[Eq]:
            rows = range(1, top + 1)
            return [Eq(f[step + 1, x, top - k], -f[step + 1, x, top + k]) for k in rows]

        pull = gain * (qx.dx + qz.dy)
        equations = [
            Eq(qx, bx * p.dx),
            Eq(qz, bz * p.dy),
            Eq(a.forward, pull),  # dt² p̈
            source.inject(a.forward, expr=source * gain),
            *mirror(a),
            Eq(qx, bx * a.forward.dx),
            Eq(qz, bz * a.forward.dy),
            Eq(p.forward, decay * (2 * p - decay * p.backward + a.forward + pull / 12)),
            bend.inject(p.forward, expr=bend * gain / 12),
            *mirror(p),
            record.interpolate(p),
        ]
        self._operator = Operator(equations, subs=grid.spacing_map)
        self._p, self._sources, self._record = p, (source, bend), record

    def shot(self, x: float) -> Array:
        """Return the gather, with shape (RECEIVERS, TIMES)."""
        self._p.data_with_halo[:] = 0
        for source in self._sources:
            source.coordinates.data[:] = [(x, model.TOWED)]
        self._operator.apply(time_m=0, time_M=self._times.size - 1)
        return CubicSpline(self._times, np.array(self._record.data))(model.TIMES).T

    def shots(self, positions: Array) -> Array:
        return np.array([self.shot(x) for x in positions])


def make_reference() -> None:
    gathers = Survey(REFERENCE).shots(model.SHOTS[model.CHECKED])
    np.save(model.REFERENCE, gathers[..., :: model.STRIDE].astype(np.float32))


def run(settings: Settings) -> None:
    start = time.perf_counter()
    gathers = Survey(settings).shots(model.SHOTS)
    seconds = time.perf_counter() - start
    print(json.dumps({"seconds": seconds, "error": model.error(gathers[model.CHECKED])}))


if __name__ == "__main__":
    if sys.argv[1] == "reference":
        make_reference()
    else:
        run(Settings(**json.loads(sys.argv[1])))
