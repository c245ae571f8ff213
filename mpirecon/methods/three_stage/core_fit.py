"""The core stage's problem: minimise mean |W (A(r) v - signal)|² + γ Σ penalty · coefficient².

Signals are (F, C, P, V) in time. Coefficients are (F·C, D, *modes), those of A's entries in the
cosine basis. The channels do not interact.
"""

from collections.abc import Iterable

import numpy as np
from scipy import fft, linalg

from mpirecon.arrays import Array
from mpirecon.numerics import cosines
from mpirecon.numerics.cg import Solution, conjugate_gradients

CONSTANT_PENALTY = 1e-2  # of the next smallest: too little to bias it, enough to make it unique
FIRST_GAMMA, LEAST_GAMMA = 1e-5, 1e-10  # the search's start, for a typical scan, and its floor
SEARCH_TOLERANCE, SEARCH_STEPS = 1e-4, 100  # of CG in each round, which goes on from the last
SETTLED = 0.2  # a relative change of γ that does not show in the image


class CoreFit:
    """positions: (P·V, n) in the unit box. velocities: (D, P·V). weights: (C, P, K) or None."""

    def __init__(
        self,
        positions: Array,
        velocities: Array,
        weights: Array | None,
        penalty: Array,
        threads: int = 1,
    ) -> None:
        self._positions, self._velocities, self._weights = positions, velocities, weights
        self.modes, self.samples = penalty.shape, len(positions)
        self.penalty = penalty.copy()
        self.penalty.flat[0] = CONSTANT_PENALTY * (np.sort(penalty, axis=None)[1:2].sum() or 1)
        self._sampler = cosines.sampler(positions, self.modes, threads)

    def weighted(self, signals: Array, power: int = 1) -> Array:
        """Wⁿ applied to `signals`. A bin without weight stays 0 for a negative power too."""
        if (weights := self._weights) is None:
            return signals
        factors = np.power(weights, power, out=np.zeros_like(weights), where=weights > 0)
        return fft.irfft(fft.rfft(signals) * factors, signals.shape[-1])

    def forward(self, coefficients: Array, like: Array) -> Array:
        values = self._sampler.forward(coefficients.reshape(-1, *self.modes))
        by_axis = values.reshape(-1, *self._velocities.shape)
        return np.einsum("bdm,dm->bm", by_axis, self._velocities).reshape(like.shape)

    def adjoint(self, signals: Array) -> Array:
        values = (signals.reshape(-1, 1, self.samples) * self._velocities).reshape(-1, self.samples)
        return self._sampler.adjoint(values).reshape(-1, len(self._velocities), *self.modes)

    def iterate(
        self,
        signals: Array,
        gamma: float,
        tolerance: float,
        steps: Iterable[int],
        guess: Array | None = None,
    ) -> Solution:
        """Conjugate gradients on the normal equations."""

        def normal(coefficients: Array) -> Array:
            fitted = self.weighted(self.forward(coefficients, signals), 2)
            return self.adjoint(fitted) / self.samples + gamma * self.penalty * coefficients

        rhs = self.adjoint(self.weighted(signals, 2)) / self.samples
        typical = 1.0 if self._weights is None else np.mean(self._weights**2)
        diagonal = typical * np.mean(self._velocities**2) + gamma * self.penalty
        return conjugate_gradients(normal, rhs, tolerance, steps, guess, diagonal)

    def factorise(self, gamma: float, patches: int) -> Array:
        """Cholesky factors of the dual, (C, samples, samples); one for all if unweighted."""
        scaled = cosines.product_matrix(self._positions, self.modes) / np.sqrt(self.penalty.ravel())
        kernel = scaled @ scaled.T
        kernel *= self._velocities.T @ self._velocities

        def factor_of(weights: Array | None) -> Array:
            matrix = kernel
            for _ in range(0 if weights is None else 2):  # from the right, then from the left
                spectra = fft.rfft(matrix.reshape(self.samples, patches, -1)) * weights
                matrix = fft.irfft(spectra, self.samples // patches).reshape(kernel.shape).T
            matrix[np.diag_indices(self.samples)] += (
                self.samples * gamma + np.finfo(float).resolution * matrix.trace()
            )
            return linalg.cholesky(matrix, overwrite_a=True, check_finite=False).T

        return np.stack(
            [factor_of(w) for w in ([None] if self._weights is None else self._weights)]
        )

    def solve(self, signals: Array, factors: Array) -> Array:
        """The direct solution, with the result of `factorise`."""
        data = self.weighted(signals).reshape(*signals.shape[:2], -1)
        dual = [
            linalg.cho_solve(
                (factors[c % len(factors)].T, False), data[:, c].T, check_finite=False
            ).T
            for c in range(data.shape[1])
        ]
        return (
            self.adjoint(self.weighted(np.stack(dual, axis=1).reshape(signals.shape)))
            / self.penalty
        )

    def likeliest_gamma(
        self, signal: Array, data_count: int, rounds: Iterable[int]
    ) -> tuple[float, float]:
        """MacKay's fixed point for the γ of greatest marginal likelihood, for one (C, P, V).

        Returns γ and its standard deviation. The degrees of freedom that a fit uses are measured
        by fitting random signs as well.
        """
        probe = np.random.default_rng(0).choice([-1.0, 1.0], signal.shape)
        pair, gamma, guess = np.stack([signal, self.weighted(probe, -1)]), FIRST_GAMMA, None
        for _ in rounds:
            guess = self.iterate(pair, gamma, SEARCH_TOLERANCE, range(SEARCH_STEPS), guess).value
            fitted = self.weighted(self.forward(guess, pair))
            used = np.clip(np.vdot(probe, fitted[1]), 1, data_count - 1)
            variance = np.sum((self.weighted(signal) - fitted[0]) ** 2) / (data_count - used)
            roughness = np.sum(self.penalty * guess[: len(signal)] ** 2) or 1
            previous = gamma
            gamma = float(np.clip(variance * used / (self.samples * roughness), LEAST_GAMMA, 1))
            if abs(np.log(gamma / previous)) < SETTLED:
                break
        return gamma, gamma * 2 / float(np.sqrt(used))
