"""See early that an oscillator rings for far more periods than a mesh may resolve."""

import numpy as np

from tmu_fem.runtime.checks import TINY, Array
from tmu_fem.volterra.duhamel import Duhamel
from tmu_fem.volterra.panels import locate

_FEW_CELLS = 1000  # up to which refining costs less than this look
_MARGIN = 4  # times the cells that are allowed, and times the squared target
_SAMPLES = 16
_LUCKY = 2  # samples that may have hit a short burst of ringing


def rings_too_long(
    duhamel: Duhamel, nodes: Array, errors: Array, target: float, coefficients: int
) -> bool:
    """Tell whether no mesh with so many `coefficients` brings the squared `errors` to target².

    Polynomials need at least two coefficients to a period. The free oscillation is sampled where
    the error is, and the strongest is given all the coefficients. The rest stays in the error.
    """
    reach = _MARGIN * coefficients * np.pi / max(duhamel.omega[0], TINY)  # as a span of time
    if errors.size <= _FEW_CELLS or reach >= nodes[-1] - nodes[0]:
        return False
    share = errors.sum() / _SAMPLES
    times = np.interp(share * (np.arange(_SAMPLES) + 0.5), np.append(0, errors.cumsum()), nodes)
    density = (errors / np.diff(nodes))[locate(nodes, times)]
    ringing = np.minimum(duhamel.ringing(times)[:, 0], density)
    order = np.argsort(-ringing)[_LUCKY:]
    spans = share / np.maximum(density[order], TINY)
    left = np.clip(spans.cumsum() - reach, 0, spans)
    return bool(left @ ringing[order] > _MARGIN * target**2)
