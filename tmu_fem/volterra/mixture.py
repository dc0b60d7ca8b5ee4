"""Many signals, mixed into the loads of many oscillators."""

from collections.abc import Sequence

import numpy as np

from tmu_fem.runtime.checks import Array
from tmu_fem.volterra import legendre
from tmu_fem.volterra.panels import Panels, locate, merge

AT_ONCE = 2**21  # coefficients


class Mixture:
    """The functions Σⱼ weights[j, k] parts[j] for k = 0, 1, …, where None stands for zero.

    The hundreds of signals of a moving load share their `edges`, and are restricted together.
    """

    def __init__(self, parts: Sequence[Panels | None], weights: Array) -> None:
        families: dict[int, dict[int, Panels]] = {}
        for j, part in enumerate(parts):
            if part is not None:
                families.setdefault(id(part.edges), {})[j] = part
        self._families = [_Family(list(family.values())) for family in families.values()]
        self._weights = [weights[list(family)] for family in families.values()]
        self._count = weights.shape[1]
        self.edges = [family.edges for family in self._families]
        self.terms = max((len(part.series) for part in parts if part is not None), default=0)

    def on(self, edges: Array) -> Array:
        """Return the series (n, pieces, functions) on pieces that each lie within one panel."""
        parts = zip((family.on(edges) for family in self._families), self._weights, strict=True)
        active = [(series, rows) for series, rows in parts if series.any()]
        if not active:
            return np.zeros((1, edges.size - 1, self._count))
        size = max(len(series) for series, _ in active)
        stack = np.concatenate([legendre.padded(series, size) for series, _ in active], axis=-1)
        rows = np.concatenate([rows for _, rows in active])
        return stack * rows[0] if len(rows) == 1 else stack @ rows


class _Family:
    """Functions on the same panels."""

    def __init__(self, members: list[Panels]) -> None:
        self.edges, self._members = members[0].edges, members
        if len(members) > 1:
            size = max(len(member.series) for member in members)
            series = [legendre.padded(member.series, size).T for member in members]
            self._series = np.stack(series, axis=-1)  # (panels, n, members)

    def on(self, edges: Array) -> Array:
        """Return the series (n, pieces, members)."""
        if len(self._members) == 1:
            return self._members[0].on(edges)[..., None]
        return restrict(self.edges, self._series, edges)


def restrict(edges: Array, series: Array, pieces: Array) -> Array:
    """Take series (panels, n, functions) to (n, pieces, functions). No piece spans two panels."""
    panel, size = locate(edges, pieces[:-1]), series.shape[1]
    rule, start = legendre.gauss(size), edges[panel]
    offsets = pieces[:-1] - start + np.diff(pieces) * (rule.points[:, None] + 1) / 2
    x = 2 * offsets / (edges[panel + 1] - start) - 1
    restrictions = rule.to_series @ legendre.basis(x, size).T  # (pieces, n, n)
    return (restrictions @ series[panel]).transpose(1, 0, 2)


def products(functions: Sequence[Panels]) -> Array:
    """Return ∫ fⱼ fₖ for all pairs, with one restriction of each function."""
    count = len(functions)
    mixture, result = Mixture(functions, np.eye(count)), np.zeros((count, count))
    edges, step = merge(mixture.edges), max(AT_ONCE // (count * mixture.terms), 1)
    for start in range(0, edges.size - 1, step):
        pieces = edges[start : start + step + 1]
        series = mixture.on(pieces)
        weights = np.diff(pieces) / (2 * np.arange(len(series))[:, None] + 1)
        rows = (series * np.sqrt(weights)[..., None]).reshape(-1, count)
        result += rows.T @ rows
    return result
