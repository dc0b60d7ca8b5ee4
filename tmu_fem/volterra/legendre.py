"""Legendre series on [−1, 1]. Coefficients run along the first axis, and Pₙ(1) = 1."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from tmu_fem.runtime.checks import Array


class Rule(NamedTuple):
    """A Gauss rule, with the maps between values at its points and coefficients."""

    points: Array
    weights: Array  # they add up to 1
    to_values: Array
    to_series: Array


@cache
def gauss(n: int) -> Rule:
    """Return the n-point rule."""
    points, weights = legendre.leggauss(n)
    vandermonde = legendre.legvander(points, n - 1)
    return Rule(points, weights / 2, vandermonde, np.linalg.inv(vandermonde))


def apply(matrix: Array, array: Array) -> Array:
    """Apply a real matrix along the first axis of a real or complex array."""
    flat = np.ascontiguousarray(array).reshape(len(array), array[0].size)
    product = (matrix @ flat.view(float)).view(flat.dtype)
    return product.reshape(len(matrix), *array.shape[1:])


def fit(values: Array) -> Array:
    """Return the series through values at the Gauss points. Constants come out exactly."""
    series = apply(gauss(len(values)).to_series, values - values[0])
    series[0] += values[0]
    return series


def evaluate(series: Array, x: Array) -> Array:
    """Sum the series by Clenshaw's recurrence; `series[n]` broadcasts against `x`."""
    current = np.asarray(series[-1] + np.zeros_like(x))
    above, step = np.zeros_like(current), np.empty_like(current)
    for n in range(len(series) - 2, -1, -1):
        above *= -(n + 1) / (n + 2)
        above += series[n]
        np.multiply(x, current, out=step)
        step *= (2 * n + 1) / (n + 1)
        above += step
        current, above = above, current
    return current


def basis(x: Array, size: int) -> Array:
    """Return P₀(x) … P_{size−1}(x), along a new first axis."""
    rows = np.empty((size, *x.shape))
    rows[0], rows[1:2] = 1.0, x
    for n in range(2, size):
        rows[n] = (rows[n - 1] * x * (2 * n - 1.0) - rows[n - 2] * (n - 1.0)) / n
    return rows


@cache
def differentiation(size: int) -> Array:
    """Return the square matrix that takes a series to that of its derivative."""
    return padded(legendre.legder(np.eye(size)), size)


def padded(series: Array, size: int) -> Array:
    """Return the first `size` coefficients, filling up with zeros."""
    if len(series) >= size:
        return series[:size]
    result = np.zeros((size, *series.shape[1:]), series.dtype)
    result[: len(series)] = series
    return result


def mean_square(series: Array, first: int = 0) -> Array:
    """Return the mean of |Σ cₙPₙ|² over the interval, with n ≥ `first`."""
    c, means = series[first:], 1 / (2 * np.arange(first, len(series)) + 1)
    parts = (c.real, c.imag) if np.iscomplexobj(c) else (c,)
    return np.asarray(sum(np.einsum("n,n...,n...->...", means, part, part) for part in parts))
