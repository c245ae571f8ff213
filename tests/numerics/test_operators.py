from functools import reduce

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal
from scipy.linalg import block_diag

from mpirecon.models.langevin_operator import LangevinOperator
from mpirecon.numerics import cosines
from mpirecon.numerics.convolution import Convolution
from mpirecon.numerics.operator import (
    ColumnStack,
    Diagonal,
    Kronecker,
    Matrix,
    Rejection,
    RowStack,
    Selection,
)
from mpirecon.physics.grid import Grid
from mpirecon.physics.sequence import ScanSequence
from tests import reference
from tests.adjoint import assert_adjoint
from tests.reference import relative_error

SHAPES = st.lists(st.integers(1, 6), min_size=1, max_size=3).map(tuple)
TILTED = np.array([[-1.0, 0.2, 0], [0.2, -0.8, 0.1], [0, 0.1, 1.8]])


@given(SHAPES, st.integers(0, 5))
def test_convolution_is_linear_not_circular(shape, extra):
    rng = np.random.default_rng(extra)
    kernels, image = rng.normal(size=(2, *(n + extra for n in shape))), rng.normal(size=shape)
    operator = Convolution(kernels, shape)
    expected = [signal.convolve(kernel, image, "valid", "direct") for kernel in kernels]
    np.testing.assert_allclose(operator.forward(image[None])[0], np.ravel(expected), atol=1e-10)
    assert_adjoint(operator)
    assert_adjoint(Convolution(kernels.astype(np.float32), shape), np.float32)


@given(SHAPES, st.sampled_from([np.float32, np.float64]))
def test_combined_operators_equal_their_dense_matrices(shape, dtype):
    rng = np.random.default_rng(0)
    factors = [rng.normal(size=(n + 1, n)).astype(dtype) for n in shape]
    dense, inner = reduce(np.kron, factors), Kronecker(factors, shape)
    outer = rng.normal(size=(inner.rows, 6)).astype(dtype)
    first, six = Matrix(outer) @ inner, outer.T @ dense
    turn = (rng.normal(size=3) + 1j * rng.normal(size=3)).astype(np.result_type(dtype, "F"))
    blocks = block_diag(*([[z.real, -z.imag], [z.imag, z.real]] for z in turn))
    kept, ignored = np.arange(6) % 3 > 0, np.full((1, 3), 3**-0.5, dtype)
    for operator, matrix in (
        (inner, dense),
        (Diagonal(turn) @ first, blocks @ six),
        (Diagonal(outer[0]) @ first, outer[0][:, None] * six),
        (Selection(kept) @ first, six[kept]),
        (Rejection(ignored, 2) @ first, np.kron(np.eye(2), np.eye(3) - 1 / 3) @ six),
        (RowStack([first, inner]), np.vstack([six, dense])),
        (ColumnStack([first, Diagonal(turn) @ first]), np.hstack([six, blocks @ six])),
    ):
        image = rng.normal(size=(1, *operator.shape)).astype(dtype)
        assert relative_error(operator.forward(image)[0], matrix @ image.ravel()) < 1e-4
        assert_adjoint(operator, dtype)


def test_operators_refuse_the_wrong_shape():
    operator = Matrix(np.ones((3, 2)))
    for misuse in (
        lambda: operator.forward(np.ones((1, 2))),
        lambda: operator.adjoint(np.ones((1, 3))),
        lambda: operator @ operator,
        lambda: RowStack([operator, Matrix(np.ones((2, 2)))]),
        lambda: ColumnStack([operator, Matrix(np.ones((3, 3)))]),
    ):
        with pytest.raises(ValueError, match="takes the shape"):
            misuse()


@given(
    st.sampled_from([((51,), 51), ((30, 32), 480), ((24, 20, 30), 120)]),
    st.tuples(*[st.integers(1, 9)] * 3),
    st.floats(0, 3),
    st.booleans(),
)
def test_signal_operator_against_the_brute_force_sum(drive, size, phase, two_patches):
    dividers, samples = drive
    gradient = TILTED if len(dividers) == 3 else reference.GRADIENT
    offsets = np.array([[0, 0, 0], [5e-3, 0, 0]])[: 1 + two_patches]
    field = reference.drive_field(dividers, phase, samples) + offsets[:, None]
    sequence = ScanSequence(gradient, field, field, reference.STEP, np.ones(1))
    imaged = np.arange(3) < len(dividers)
    size = np.where(imaged, size, 1)
    grid = Grid(size, size * 5e-4, np.array([3e-3, -2e-3, 1e-3]) * imaged, sequence.axes)
    operator = LangevinOperator(sequence, (0, 1, 2), grid, reference.H_SAT)
    image = np.random.default_rng(0).random(grid.shape)

    amounts = image.ravel() * grid.voxel_volume / samples
    expected = np.array(
        [reference.coil_spectrum(grid.points(), amounts, one, gradient=gradient) for one in field]
    )
    ours = operator.forward(image[None]).view(complex).reshape(expected.shape)
    assert relative_error(ours[..., :-1], expected[..., :-1]) < 3e-4
    assert_adjoint(operator)


def test_coarse_voxels_are_boxes_not_points():
    field = reference.drive_field()[None]
    sequence = ScanSequence(reference.GRADIENT, field, field, reference.STEP, np.ones(1))
    grid = Grid(np.array([3, 2, 1]), np.array([18e-3, 16e-3, 1e-3]), np.zeros(3), (0, 1))
    image, fine = np.arange(6.0).reshape(3, 2), grid.refined(12)
    operator = LangevinOperator(sequence, (0, 1, 2), grid, reference.H_SAT)
    amounts = np.kron(image, np.ones((12, 12))).ravel() * fine.voxel_volume / reference.SAMPLES
    expected = reference.coil_spectrum(fine.points(), amounts)
    assert (
        relative_error(operator.forward(image[None]).view(complex), expected.reshape(1, -1)) < 5e-3
    )
    assert_adjoint(operator)


@given(SHAPES)
def test_cosine_samplers(lowest):
    modes, rng = tuple(3 * n for n in lowest), np.random.default_rng(0)
    positions, order = rng.random((40, len(modes))), tuple(n - 1 for n in lowest)
    positions[:2] = [[0], [1]]
    coefficients = np.zeros((1, *modes))
    coefficients[0, *order] = 1
    expected = np.cos(np.pi * positions * order).prod(axis=1) * 2 ** (np.count_nonzero(order) / 2)
    for kind, tolerance in ((cosines.ExactSampler, 1e-12), (cosines.SplineSampler, 2e-3)):
        assert relative_error(kind(positions, modes).forward(coefficients)[0], expected) < tolerance
        assert_adjoint(kind(positions, modes), shape=modes)
