"""`tmu-fem spectrum`: the response spectrum of a record."""

from argparse import Namespace
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np

from tmu_fem.cli import output
from tmu_fem.cli.arguments import record_of
from tmu_fem.runtime import checks, parallel
from tmu_fem.volterra.spectrum import ResponseSpectrum, response_spectrum

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PERIODS = np.append(0.0, np.geomspace(0.01, 10, 91))  # 30 to a decade, and the rigid one
_PEAKS = {
    "psa": "pseudo-acceleration",
    "sa": "absolute acceleration",
    "psv": "pseudo-velocity",
    "sd": "displacement",
}
_HEADER = ("damping", "period", "sd", "psv", "psa", "sa")


def run(arguments: Namespace) -> None:
    output.check_paths(arguments.csv, plot=arguments.plot, source=arguments.file)
    with parallel.together(MPI.COMM_WORLD):
        ratios = [checks.non_negative("--damping-ratio", x) for x in arguments.damping_ratio]
        record = checks.real("--scale", arguments.scale) * record_of(arguments)
        periods, points = arguments.periods or _PERIODS, arguments.points_per_period
        spectra = {
            ratio: response_spectrum(record, periods, ratio, points_per_period=points)
            for ratio in ratios
        }
    rows = [
        (ratio, *row)
        for ratio, s in spectra.items()
        for row in zip(s.periods, s.sd, s.psv, s.psa, s.sa, strict=True)
    ]
    print(output.text_table([_HEADER, *([f"{x:.5g}" for x in row] for row in rows)]))
    output.save(
        (arguments.csv, output.csv_file(_HEADER, rows)),
        (arguments.plot, output.picture_file(lambda figure: _draw(figure, spectra), (9, 6))),
    )


def _draw(figure: "Figure", spectra: dict[float, ResponseSpectrum]) -> None:
    axes = figure.subplots(2, 2, sharex=True)
    for ax, (name, title) in zip(axes.flat, _PEAKS.items(), strict=True):
        for ratio, spectrum in spectra.items():
            order = np.argsort(spectrum.periods)
            periods, peaks = spectrum.periods[order], getattr(spectrum, name)[order]
            ax.plot(periods, peaks, ".-", lw=1, ms=3, label=f"{100 * ratio:g}% damping")
        if periods.any():
            ax.set_xscale("log", nonpositive="mask")
        ax.set(ylabel=f"{title}, {name}", ylim=(0, None))
        ax.grid(alpha=0.3)
    axes[0, 0].legend()
    figure.supxlabel("period", fontsize="medium")
