"""`Basis` against a plain array, on both sides of the ends of its blocks."""

import numpy as np
import pytest

from tmu_fem.algebra.basis import BLOCK, Basis

SIZES = [0, 1, BLOCK - 1, BLOCK, BLOCK + 1, 2 * BLOCK + 3]


def filled(size, length):
    basis, rows = Basis(length), np.random.default_rng(0).normal(size=(size, length))
    for row in rows:
        basis.append(row)
    return basis, rows


@pytest.mark.parametrize("length", [0, 5], ids=["a rank with no entries", "five entries"])
@pytest.mark.parametrize("size", SIZES)
def test_products_and_combinations(size, length):
    basis, rows = filled(size, length)
    x, half = np.arange(2.0 * length).reshape(length, 2), size // 2
    assert basis.products(x) == pytest.approx(rows @ x)
    assert basis.products(x[:, 0], half) == pytest.approx(rows[:half] @ x[:, 0])
    for count in (half, size):
        weights = np.arange(3.0 * count).reshape(3, count)
        assert basis.combine(weights) == pytest.approx(weights @ rows[:count])


@pytest.mark.parametrize("count", SIZES)
def test_a_head_keeps_its_vectors_while_the_basis_grows(count):
    basis, rows = filled(SIZES[-1], 5)
    head = basis.head(count)
    basis.append(np.ones(5))
    assert head.size == count and np.array_equal(head.products(np.eye(5)), rows[:count])
    for (_, own), (_, whole) in zip(head.rows(count), basis.rows(count), strict=True):
        assert np.shares_memory(own, whole) == (len(own) > BLOCK / 2)
