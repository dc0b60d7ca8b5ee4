"""One shot's gradient by the acoustic solver of Devito's own examples, as a script for its venv.

It keeps the wave at every step. It prints the seconds with the compile and without, the peak
memory, and the slope of the misfit's logarithm towards the true model, which ours must confirm.
"""

import json
import resource
import sys
import time

import numpy as np
import survey_model as model
from examples.seismic import AcquisitionGeometry, Model
from examples.seismic.acoustic import AcousticWaveSolver
from survey_model import Array

H, STEP, SPONGE, ORDER = 0.0125, 0.0006, 80, 8  # for traces that are good to about 1%
SI = 1e3  # its units are m and ms


def medium(speed: Array) -> Model:
    grid = {"origin": (0, 0), "spacing": (SI * H, SI * H), "shape": speed.shape}
    return Model(vp=speed, **grid, space_order=ORDER, nbl=SPONGE, bcs="damp", fs=True, dt=SI * STEP)


def main(shot: float, x: float, z: float, radius: float, depth: float) -> None:
    axes = (np.arange(0, size + H / 2, H) for size in (model.WIDTH, model.DEPTH))
    X, Z = np.meshgrid(*axes, indexing="ij")
    true = model.speed(X, Z)
    guess = true * (1 - depth * np.exp(-((X - x) ** 2 + (Z - z) ** 2) / radius**2))
    receivers = SI * np.array([(at, model.TOWED) for at in model.RECEIVERS])
    wavelet = {"f0": model.FREQUENCY / SI, "t0w": SI * model.DELAY, "src_type": "Ricker"}

    start = time.perf_counter()
    ground, source = medium(guess), SI * np.array([(shot, model.TOWED)])
    geometry = AcquisitionGeometry(ground, receivers, source, 0, SI * model.T, **wavelet)
    solver = AcousticWaveSolver(ground, geometry, space_order=ORDER)
    residual, wave, _ = solver.forward(save=True)
    paused = time.perf_counter()
    residual.data[:] -= solver.forward(vp=medium(true).vp)[0].data
    start += time.perf_counter() - paused  # the data are given
    gradient = solver.jacobian_adjoint(residual, wave)[0].data[SPONGE:-SPONGE, :-SPONGE]
    seconds = time.perf_counter() - start

    slope = np.sum(gradient * -2 * (true - guess) / guess**3) / (np.sum(residual.data**2) / 2)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    del wave
    start = time.perf_counter()
    solver.jacobian_adjoint(residual, solver.forward(save=True)[1])
    again = time.perf_counter() - start
    print(json.dumps({"seconds": seconds, "again": again, "memory": memory, "slope": float(slope)}))


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
