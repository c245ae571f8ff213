import numpy as np
import pytest
from scipy import optimize, stats

from mpirecon.calibration.debye import evidence
from mpirecon.calibration.debye.polarity import positive_sign
from mpirecon.methods.three_stage.core_fit import CoreFit
from mpirecon.numerics import cosines
from mpirecon.numerics.cg import conjugate_gradients
from mpirecon.numerics.convolution import Convolution
from mpirecon.numerics.data_steps import DirectSolver, DualSolver, NormalEquationsSolver
from mpirecon.numerics.low_rank import factorise
from mpirecon.numerics.operator import Matrix, largest_eigenvalue
from mpirecon.numerics.splitting import Admm, half_quadratic, positive_part
from mpirecon.preprocess import noise
from tests.reference import relative_error

SHAPE = (9, 8)


@pytest.fixture
def blur():
    """An operator and its matrix."""
    x, y = np.ogrid[-8:9, -7:8]
    operator = Convolution(np.exp(-((x - 0.5) ** 2 + y**2) / 5)[None], SHAPE)
    return operator, operator.forward(np.eye(72).reshape(-1, *SHAPE)).T


def direct(operator):
    return DirectSolver.of(factorise(operator, 1e-9), SHAPE, float)


@pytest.mark.parametrize(
    "build",
    [
        direct,
        lambda op: NormalEquationsSolver(op, 1e-12, 2000, id),
        lambda op: DualSolver(op, 1e-12, 2000, pytest.fail),
    ],
)
def test_data_steps_solve_the_normal_equations(blur, build):
    (operator, matrix), rng = blur, np.random.default_rng(0)
    data, prior, nu = rng.normal(size=(2, 72)), rng.normal(size=(2, 72)), np.array([0.01, 3.0])
    solver = build(operator)
    ours = solver.bind(data)(prior.reshape(2, *SHAPE), nu)
    for frame in range(2):
        normal = matrix.T @ matrix + nu[frame] * np.eye(72)
        expected = np.linalg.solve(normal, matrix.T @ data[frame] + nu[frame] * prior[frame])
        assert relative_error(ours[frame].ravel(), expected) < 1e-6
    assert solver.norm == pytest.approx(np.linalg.norm(matrix, 2) ** 2, rel=0.01)


def test_the_norm_of_an_operator_that_is_blind_to_a_uniform_image():
    matrix = np.diff(np.eye(4), axis=0)
    expected = np.linalg.norm(matrix, 2) ** 2
    assert largest_eigenvalue(Matrix(matrix.T)) == pytest.approx(expected, rel=0.02)


def test_cg_reports_what_it_did_not_reach_and_survives_zero():
    values, rhs = np.geomspace(1, 1e6, 50), np.array([np.ones(50), np.zeros(50)])
    solution = conjugate_gradients(lambda x: values * x, rhs, 1e-10, range(3))
    assert solution.iterations == 3
    assert solution.residual == pytest.approx(relative_error(values * solution.value[0], rhs[0]))
    assert not solution.value[1].any()


def test_admm_converges_to_non_negative_least_squares(blur):
    (operator, matrix), nu = blur, np.array([0.3])
    data = matrix @ (np.arange(72) % 17 == 0) + 0.05 * np.random.default_rng(0).normal(size=72)
    splitting = Admm(direct(operator).bind(data[None]), np.zeros((1, *SHAPE)), 10 * nu)
    for _ in range(2000):
        splitting.iterate(nu, positive_part, nu, 1.6)
    assert relative_error(splitting.image.ravel(), optimize.nnls(matrix, data)[0]) < 1e-4


def test_half_quadratic_follows_the_papers_schedule():
    base, calls = np.random.default_rng(0).normal(size=(1, 30)), []

    def step(prior, nu):
        calls.append(nu[0])
        return base * len(calls)

    result = half_quadratic(step, lambda image, sigma: image / sigma, 0 * base, 1e-3, range(4))
    np.testing.assert_allclose(calls, [1e-3, 1e-3, 1e-3 / 4, 1e-3 / 9])
    assert result.std() == pytest.approx(1)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("weighted", [False, True])
def test_core_solvers_minimise_the_papers_energy(order, weighted):
    rng, modes, gamma = np.random.default_rng(0), (4, 3), 1e-3
    positions, velocities = rng.random((40, 2)), rng.normal(size=(2, 40))
    signal, weights = rng.normal(size=(1, 1, 1, 40)), rng.random(21) * (np.arange(21) > 2)
    penalty = cosines.laplacian_eigenvalues(modes, np.array([2, 3])) ** order
    fit = CoreFit(positions, velocities, weights[None, None] if weighted else None, penalty)

    def mode(m, n):
        return np.cos(np.pi * positions * [m, n]).prod(axis=1) * 2 ** (((m > 0) + (n > 0)) / 2)

    columns = np.array([v * mode(m, n) for v in velocities for m, n in np.ndindex(modes)])
    roughness = [
        np.hypot(np.pi * m / 2, np.pi * n / 3) ** (2 * order) for m, n in np.ndindex(modes)
    ]
    rows = np.vstack([columns, signal.ravel()])
    rows = np.fft.irfft(np.fft.rfft(rows) * weights) if weighted else rows
    normal = rows[:-1] @ rows[:-1].T / 40 + gamma * np.diag(roughness * 2)
    expected = np.linalg.solve(normal, rows[:-1] @ rows[-1] / 40)
    iterated = fit.iterate(signal, gamma, 1e-12, range(500)).value
    assert relative_error(iterated.ravel(), expected) < 1e-2  # the constant's slight penalty
    assert relative_error(fit.solve(signal, fit.factorise(gamma, 1)), iterated) < 1e-7


def test_evidence_is_the_gaussian_likelihood_with_its_gradient():
    rng = np.random.default_rng(0)
    data, basis = (
        rng.normal(size=(12, 2)).view(complex)[:, 0],
        rng.normal(size=(12, 8)).view(complex),
    )
    rows = evidence.Rows(data, basis, np.linspace(1, 5, 12), np.zeros(12), np.arange(12) % 2)

    def deviance(p):
        factor = np.exp(p[3] + p[4:][rows.channel] + 1j * (p[2] - rows.omega * p[1])) / (
            1 + 1j * rows.omega * p[0]
        )
        system, real = evidence.stacked(factor[:, None] * basis), evidence.stacked(data)
        covariance = system @ system.T + np.eye(24)
        level = real @ np.linalg.solve(covariance, real) / 24
        return -2 * stats.multivariate_normal(cov=level * covariance).logpdf(real)

    first, second = rng.random((2, 6))
    fit = evidence.evaluate(rows, first)
    assert fit.cost - evidence.evaluate(rows, second).cost == pytest.approx(
        deviance(first) - deviance(second)
    )
    np.testing.assert_allclose(
        fit.gradient, optimize.approx_fprime(first, deviance, 1e-7), atol=1e-4
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_polarity_is_found_without_the_mean(blur, sign):
    matrix = blur[1] - blur[1].mean(axis=0)
    assert positive_sign(matrix, np.eye(72), sign * matrix[:, 35]) == (sign, True)


def test_noise_from_repeats_read_in_pieces():
    rng = np.random.default_rng(0)
    periods = rng.normal(size=(30, 1, 800)).view(complex) * 3
    periods[:, 0, 7] += 1e4 * (1 + 0.01 * rng.normal(size=30))  # feed-through that jitters
    periods[:, 0, 19:21] *= 100  # noise that a notch of the transfer function has raised
    periods[:, 0, 50] += 1e3  # feed-through that is steady enough
    repeats = noise.Repeats()
    for piece in np.split(periods, [1, 12]):
        repeats.add(piece)
    np.testing.assert_allclose(repeats.scatter, periods.var(axis=0) * 30)
    np.testing.assert_allclose(repeats.steps, (abs(np.diff(periods, axis=0)) ** 2).sum(axis=0))
    ones = np.ones((1, 400))
    fast, _ = noise.variance_of_repeats([repeats], ones, ones > 0)
    assert np.median(fast) == pytest.approx(18, rel=0.08)
    assert fast[0, 50] < 200
    assert fast[0, 7] == pytest.approx(1e4, rel=0.6)
    assert noise.variance_of_spectrum(periods[:4], ones, ones > 0)[0, 0] == pytest.approx(
        18, rel=0.2
    )
