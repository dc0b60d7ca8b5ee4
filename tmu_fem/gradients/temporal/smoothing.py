"""Turn weights at sample times into signals that weigh all functions of a band in the same way.

Impulses would do that for any function, but would ask a solve for frequencies that count for
nothing. So each sample gets the kernel of the band's filter. Only near a break, where that kernel
does not fit, does it stay an impulse.
"""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
from scipy import sparse

from tmu_fem.gradients.temporal.band import Band
from tmu_fem.runtime.checks import TINY, Array
from tmu_fem.volterra import legendre
from tmu_fem.volterra.forcing import Forcing
from tmu_fem.volterra.panels import POINTS, Panels

PANEL_RADIANS = 10.0  # of the band's top
NEGLIGIBLE = 0.03  # of the tolerance: a singular value of the weights, beside any one row
AT_ONCE = 2**12  # samples


def smoothed(band: Band, times: Array, weights: Array, end: float) -> Iterator[Forcing]:
    """Yield a signal on (0, `end`) for each column of the weights (times, signals)."""
    edges, series = _filtered(band, times, weights, end)
    return (Forcing(Panels(edges, own)) for own in np.ascontiguousarray(series.T))


def few_signals(
    comm: MPI.Intracomm, band: Band, times: Array, weights: Array, end: float, is_exact: Array
) -> tuple[Array, list[Forcing]]:
    """Like `smoothed`, as a mix (columns, signals) of no more signals than the band has room for.

    The samples that are marked as exact become their impulses. Collective.
    """
    kicks, which = np.unique(times[is_exact], return_inverse=True)
    amounts = np.zeros((kicks.size, weights.shape[1]))
    np.add.at(amounts, which, weights[is_exact])
    edges, series = _filtered(band, times[~is_exact], weights[~is_exact], end)

    # In L², where the band's part of an impulse has the square cutoff / π.
    widths = np.diff(edges)[:, None] * np.pi / band.cutoff
    scales = np.sqrt(widths / (2 * np.arange(POINTS) + 1))[..., None]
    rows = np.vstack([amounts, (series * scales).reshape(scales.size, -1)])
    mix, functions = low_rank(comm, rows.T, band.eps)
    signals = []
    for amount, scaled in zip(*np.hsplit(functions, [kicks.size]), strict=True):
        own = np.ascontiguousarray((scaled.reshape(scales.shape) / scales)[..., 0].T)
        regular = None if is_exact.all() else Panels(edges, own)
        signals.append(Forcing(regular, impulses=np.column_stack([kicks, amount]), breaks=kicks))
    return mix, signals


def low_rank(comm: MPI.Intracomm, rows: Array, tol: float) -> tuple[Array, Array]:
    """Return two factors that hold each row well, however small: rows may differ in their units."""
    sizes = np.abs(rows).max(axis=1, keepdims=True)
    scaled = rows / np.maximum(sizes, TINY)
    left, singular, right = comm.bcast(np.linalg.svd(scaled, full_matrices=False))
    rank = np.count_nonzero(singular > NEGLIGIBLE * tol)
    return sizes * left[:, :rank], singular[:rank, None] * right[:rank]


def _filtered(band: Band, times: Array, weights: Array, end: float) -> tuple[Array, Array]:
    """Return edges and series (panels, POINTS, signals). A gap between kernels is one panel."""
    count, rule = np.ceil(end * band.top / PANEL_RADIANS), legendre.gauss(POINTS)
    width = end / count
    first = ((times - band.reach) // width).astype(int)
    cells = first[:, None] + np.arange(int(2 * band.reach / width) + 2)  # of an even grid
    is_inside = (cells >= 0) & (cells < count)
    used = np.unique(cells[is_inside])
    marks = np.unique(np.concatenate([[0, count], used, used + 1]))

    values = np.zeros(((marks.size - 1) * POINTS, weights.shape[1]))
    for start in range(0, times.size, AT_ONCE):
        some = slice(start, start + AT_ONCE)
        sample, cell = np.nonzero(is_inside[some])[0], cells[some][is_inside[some]]
        lags = times[some][sample, None] - width * (cell[:, None] + (rule.points + 1) / 2)
        rows = np.searchsorted(marks, cell)[:, None] * POINTS + np.arange(POINTS)
        places, shape = (rows.ravel(), np.repeat(sample, POINTS)), (len(values), len(times[some]))
        values += sparse.coo_array((band.kernel(lags).ravel(), places), shape) @ weights[some]
    return end * (marks / count), rule.to_series @ values.reshape(marks.size - 1, POINTS, -1)
