"""The response spectrum of a ground motion: a made-up one, or `response_spectrum.py FILE`.

Goal: the pseudo-acceleration ω² max|u| against the period 2π/ω, in the units of the record.
Strong form: u'' + 2ζωu' + ω²u = −a(t) from rest, for the ground's acceleration a.
`tmu-fem spectrum --file FILE` does the same from the command line.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import signal

from tmu_fem import Samples, read_samples, response_spectrum


def made_up_record():
    """Return noise between 0.5 and 6 Hz that swells and fades, with a peak of 0.3."""
    t = np.linspace(0, 20, 1001)
    band = signal.butter(2, [0.5, 6], "bandpass", fs=1 / t[1], output="sos")
    noise = signal.sosfilt(band, np.random.default_rng(0).standard_normal(t.size))
    a = noise * t**2 * np.exp(-t / 2)
    return Samples(t, 0.3 * a / np.abs(a).max())


record = read_samples(sys.argv[1]) if sys.argv[1:] else made_up_record()
periods = np.geomspace(0.02, 5, 120)
spectra = {ratio: response_spectrum(record, periods, ratio).psa for ratio in (0.05, 0.2)}

figure, (top, bottom) = plt.subplots(2, figsize=(8, 6), height_ratios=[1, 2], layout="constrained")
top.plot(record.times, record.values, lw=0.6)
top.set(xlabel="$t$ in s", ylabel="$a$")
for ratio, spectrum in spectra.items():
    print(f"{ratio:.0%} damping: peak {spectrum.max():.4g} at {periods[spectrum.argmax()]:.2f} s")
    bottom.semilogx(periods, spectrum, label=f"{ratio:.0%} damping")
bottom.axhline(np.abs(record.values).max(), color="gray", ls=":", label="peak of $|a|$")
bottom.set(xlabel="period in s", ylabel=r"$\omega^2 \max|u|$", ylim=0)
bottom.legend()
Path("output").mkdir(exist_ok=True)
figure.savefig("output/response_spectrum.png")
