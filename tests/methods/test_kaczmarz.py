"""Kaczmarz against a plain loop over the rows."""

import numpy as np
import pytest

from mpirecon.methods.kaczmarz import PatchRows, sweeper
from tests.reference import relative_error


def by_loop(matrix, data, relative_lambda, sweeps):
    weight = relative_lambda * np.sum(abs(matrix) ** 2) / matrix.shape[1]
    image, dual = np.zeros(matrix.shape[1], complex), np.zeros(len(matrix), complex)
    for _ in range(sweeps):
        for index, row in enumerate(matrix):
            step = data[index] - row @ image - weight * dual[index]
            step /= np.sum(abs(row) ** 2) + weight
            image += step * row.conj()
            dual[index] += step
        image = np.maximum(image.real, 0).astype(complex)
    return image.real


@pytest.mark.parametrize("dtype", ["f4", "c8"])
def test_blocks_of_weighted_rows_in_two_patches_equal_the_loop(dtype):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(300, 41, 2)) @ ([1, 1j] if dtype == "c8" else [1, 0])
    rows, data = values[:150, :40].astype(dtype), values[:, 40].astype(dtype)
    weights, matrix = rng.uniform(0.2, 1, 300), np.zeros((300, 64), dtype)
    matrix[:150, :40] = matrix[150:, 24:] = rows
    blocks = [rows[:128], rows[128:]]
    patches = [
        PatchRows(blocks, np.arange(40)),
        PatchRows(blocks, np.arange(24, 64)),
    ]
    expected = by_loop(matrix * weights[:, None], data * weights, 0.1, 3)
    assert (
        relative_error(sweeper(patches, weights, 64, 0.1, 3, True)(data[None])[0], expected) < 1e-4
    )
