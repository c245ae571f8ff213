"""The posterior of chain, fields and tracer, and its maximum by Levenberg-Marquardt.

    data = curve(ω) · coupling @ Σ share · spectra(species, fields, tracer's distribution) + noise

A `Term` holds the scans of one sequence. It knows the distribution (samples at known positions) or
solves for it (an object). Arrays are (..., M, C, B), for M scans, C channels and B bins.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from mpirecon.arrays import Array
from mpirecon.calibration.priors import Prior
from mpirecon.models.noise import NoiseModel
from mpirecon.numerics.quadratic import inverse, least_positive
from mpirecon.physics.receive_chain import Curve, ReceiveChain

FREE_SHARES = 0.3  # the width of a prior that lets a tracer be anything
SUM_PRECISION = 1e6  # with which the shares add up to 1
SETTLED = 0.003  # in χ² for each row: two steps in a row that gain less end a search
FIRST_DAMPING, LEAST_DAMPING = 1e-4, 1e-7  # shares of the curvature's diagonal
TRIALS = 4  # of one step, each damped twenty times more
INFORMED = 10.0  # the precision with which the data must tell a knot for its step to be limited


@dataclass(frozen=True, eq=False)
class State:
    """shares: (S,). curve: complex (C, N), the chain's logarithm at the knots. coupling: (C, C).

    fields: (F,), which the terms interpret.
    """

    shares: Array
    curve: Array
    coupling: Array
    fields: Array

    @classmethod
    def held(cls, shares: Array, chain: ReceiveChain) -> "State":
        """For one prediction, whose gains are given beside it."""
        return cls(shares, np.empty(0), chain.coupling_matrix, np.zeros(3))

    @property
    def gaussian(self) -> Array:
        """All but the shares, in the order of the priors."""
        parts = (self.curve.real, self.curve.imag, self.coupling, self.fields)
        return np.concatenate([part.ravel() for part in parts])

    def with_gaussian(self, values: Array) -> "State":
        ends = np.cumsum([self.curve.size, self.curve.size, self.coupling.size])
        real, imaginary, coupling, fields = np.split(values, ends)
        curve = (real + 1j * imaginary).reshape(self.curve.shape)
        return State(self.shares, curve, coupling.reshape(self.coupling.shape), fields)


@dataclass(frozen=True, eq=False)
class Prediction:
    """coils: (M, C, B), the signal before the chain. penalty: in χ², beyond the residual's.

    nuisance: real (Q, 2·M·C·B), whitened; the directions that the term has solved for itself.
    image: (N,), what it has found. image_price: its part of the penalty.
    """

    coils: Array
    penalty: float = 0.0
    nuisance: Array | None = None
    image: Array | None = None
    image_price: float = 0.0


@dataclass(frozen=True, eq=False)
class Price:
    """A function of one quantity, by which it has that `slope` and `curvature`.

    The quantity's own slopes are `by_shares` (S,), and `by_gains` (C, B) in their log magnitude.
    """

    slope: float
    curvature: float
    by_shares: Array
    by_gains: Array


class Term(ABC):
    """data: complex (M, C, B). omega: (B,) rad/s."""

    def __init__(self, data: Array, omega: Array, noise: NoiseModel) -> None:
        self.data, self.omega, self.noise = data, omega, noise

    @abstractmethod
    def predict(self, state: State, gains: Array) -> Prediction:
        """`gains` (C, B) is the state's curve at the bins."""

    @abstractmethod
    def derivatives(self, state: State, prediction: Prediction) -> tuple[Array, Array]:
        """Of `coils`, by the shares (S, M, C, B) and by the fields (F, M, C, B)."""

    def prices(self, state: State, gains: Array, prediction: Prediction) -> list[Price]:
        """The parts of the prediction's penalty, as they depend on the state."""
        return []


@dataclass(frozen=True, eq=False)
class SharePrior:
    """Gaussian about `mean` (S,), cut off at 0. Without a `width` the shares are known."""

    mean: Array
    width: Array | float = 0.0

    @property
    def is_free(self) -> bool:
        return bool(np.any(self.width))

    @cached_property
    def precision(self) -> Array:
        return np.eye(len(self.mean)) / (self.width if self.is_free else 1) ** 2 + SUM_PRECISION

    def cost(self, shares: Array) -> float:
        return float((shares - self.mean) @ self.precision @ (shares - self.mean))


class Posterior:
    """cost = −2 log posterior. Each step also learns the priors' variances and the model's error.

    priors: of the curve, the coupling and the fields. knots: (N,) rad/s.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        knots: Array,
        priors: Sequence[Prior],
        share_prior: SharePrior,
        state: State,
    ) -> None:
        self.terms, self.knots, self.priors = terms, knots, list(priors)
        self.share_prior, self.state, self.damping = share_prior, state, FIRST_DAMPING
        self._hats = [Curve(knots, np.eye(len(knots))).logarithm_at(term.omega).T for term in terms]
        self._information = np.eye(len(state.gaussian))
        self.freedom: list[Array | float] = [1.0] * len(terms)
        self.predictions: list[Prediction] = []

    def gains(self, state: State) -> list[Array]:
        return [np.exp(state.curve @ hats.T) for hats in self._hats]

    @property
    def residuals(self) -> list[Array]:
        return self._residuals(self.state, self.predictions)

    @property
    def curve_deviation(self) -> Array:
        """(C, N), if all else is held: what the curve alone may get wrong of a prediction."""
        size = 2 * self.state.curve.size
        variances = inverse(self._information[:size, :size]).diagonal()
        return np.sqrt(variances.reshape(2, *self.state.curve.shape).sum(axis=0))

    @property
    def cost(self) -> float:
        """Without the terms' prices of sharpness, whose level means nothing."""
        plain = [replace(each, penalty=each.image_price) for each in self.predictions]
        return self._cost(self.state, plain, self._precision())

    def maximise(self, steps: int, learns: bool = True, highest_error: float = 1.0) -> None:
        self.predictions, self.damping, idle = self._predict(self.state), FIRST_DAMPING, 0
        for _ in range(steps):
            curvature, gain = self._step()
            if learns:
                self._learn(curvature, highest_error)
            idle = idle + 1 if gain < SETTLED * sum(term.data.size for term in self.terms) else 0
            if idle == 2 or (gain <= 0 and not learns):
                break

    def _step(self) -> tuple[Array, float]:
        """Returns the curvature before it, and what it gained in χ²."""
        curvature, whole, slope = self._linearise()
        precision, count = self._precision(), len(self.state.shares)
        cost = before = self._cost(self.state, self.predictions, precision)
        for _ in range(TRIALS):
            state = self._solve(
                curvature + self.damping * np.diag(whole.diagonal()), slope, precision
            )
            predictions = self._predict(state)
            if (cost := self._cost(state, predictions, precision)) < before:
                self.state, self.predictions = state, predictions
                self.damping = max(self.damping / 8, LEAST_DAMPING)
                break
            self.damping = min(self.damping * 20, 1.0)
        self._information = whole[count:, count:] + precision
        return curvature, before - cost

    def _predict(self, state: State) -> list[Prediction]:
        return [t.predict(state, g) for t, g in zip(self.terms, self.gains(state), strict=True)]

    def _residuals(self, state: State, predictions: list[Prediction]) -> list[Array]:
        each = zip(self.terms, self.gains(state), predictions, strict=True)
        return [t.data - gains * (state.coupling @ p.coils) for t, gains, p in each]

    def _precision(self) -> Array:
        return linalg.block_diag(*(prior.precision for prior in self.priors))

    def _offset(self, state: State) -> Array:
        return state.gaussian - np.concatenate([prior.mean for prior in self.priors])

    def _cost(self, state: State, predictions: list[Prediction], precision: Array) -> float:
        each = zip(self.terms, self._residuals(state, predictions), predictions, strict=True)
        data = sum(2 * np.sum(abs(r / t.noise.deviation) ** 2) + p.penalty for t, r, p in each)
        offset = self._offset(state)
        return float(data + offset @ precision @ offset + self.share_prior.cost(state.shares))

    def _linearise(self) -> tuple[Array, Array, Array]:
        """Over the shares and `State.gaussian`: Gauss-Newton's curvature of half the cost, that
        without the terms' own unknowns projected out, and the slope downhill."""
        state, count = self.state, len(self.state.shares)
        size, channels = count + len(state.gaussian), len(state.curve)
        whole, absorbed, slope = np.zeros((size, size)), np.zeros((size, size)), np.zeros(size)
        on_curve = count + np.arange(2 * state.curve.size)
        dense = np.setdiff1d(np.arange(size), on_curve)
        each = zip(self.terms, self.predictions, self.gains(state), self.residuals, strict=True)
        for index, (term, prediction, gains, residual) in enumerate(each):
            weights, hats = 2**0.5 / term.noise.deviation, self._hats[index]
            by_shares, by_fields = term.derivatives(state, prediction)
            by_coupling = np.eye(channels**2).reshape(-1, 1, channels, channels) @ prediction.coils
            parts = [state.coupling @ by_shares, by_coupling, state.coupling @ by_fields]
            columns = _real(np.concatenate(parts) * (gains * weights))
            model = ((term.data - residual) * weights).ravel()
            curve = _curve_columns(model, hats, term.data.shape)
            cross, left = curve @ columns.T, _real((residual * weights)[None])[0]
            whole[np.ix_(dense, dense)] += columns @ columns.T
            whole[np.ix_(on_curve, on_curve)] += (curve @ curve.T).toarray()
            whole[np.ix_(on_curve, dense)] += cross
            whole[np.ix_(dense, on_curve)] += cross.T
            slope[dense] += columns @ left
            slope[on_curve] += curve @ left
            for price in term.prices(state, gains, prediction):
                direction = np.zeros(size)
                direction[:count] = price.by_shares
                direction[on_curve[: state.curve.size]] = (price.by_gains @ hats).ravel()
                slope -= price.slope / 2 * direction
                absorbed -= price.curvature / 2 * np.outer(direction, direction)
            if prediction.nuisance is not None and len(prediction.nuisance):
                basis = _orthonormal(prediction.nuisance)
                taken = np.empty((size, len(basis)))
                taken[dense], taken[on_curve] = columns @ basis.T, curve @ basis.T
                absorbed += taken @ taken.T
                leverage = np.sum(basis**2, axis=0).reshape(*term.data.shape, 2).mean(axis=-1)
                self.freedom[index] = (1 - leverage).clip(0.02)
        return whole - absorbed, whole, slope

    def _solve(self, curvature: Array, slope: Array, precision: Array) -> State:
        """The minimum of the quadratic model, with shares that are not negative."""
        state, prior, count = self.state, self.share_prior, len(self.state.shares)
        cross, shares = curvature[count:, :count], state.shares
        pull = slope[count:] - precision @ self._offset(state)
        solved = inverse(curvature[count:, count:] + precision) @ np.c_[pull, cross]
        if prior.is_free:
            reduced = curvature[:count, :count] - cross.T @ solved[:, 1:]
            target = slope[:count] - cross.T @ solved[:, 0] + reduced @ shares
            shares = least_positive(
                reduced + prior.precision, target + prior.precision @ prior.mean
            )
        change = solved[:, 0] - solved[:, 1:] @ (shares - state.shares)
        on_curve = slice(2 * state.curve.size)
        moves = abs(change[on_curve]) * (curvature.diagonal()[count:][on_curve] > INFORMED)
        reach = 1 / max(moves.max(), 1)  # exp is not linear beyond
        change, shares = reach * change, state.shares + reach * (shares - state.shares)
        return replace(state.with_gaussian(state.gaussian + change), shares=shares)

    def _learn(self, curvature: Array, highest_error: float) -> None:
        """The covariance with the shares in use integrated out, and from it the variances."""
        precision, count = self._precision(), len(self.state.shares)
        used = np.flatnonzero(self.state.shares * self.share_prior.is_free)
        own = (curvature[:count, :count] + self.share_prior.precision)[np.ix_(used, used)]
        cross = curvature[count:, used]
        data = curvature[count:, count:] - cross @ inverse(own) @ cross.T
        shrunk = data @ inverse(data + precision)
        pull, start = precision @ self._offset(self.state), 0
        for index, prior in enumerate(self.priors):
            part = slice(start, start := start + len(prior.mean))
            information = data[part, part] - shrunk[part] @ data[:, part]
            self.priors[index] = prior.learnt(pull[part], information)
        errors = [term.noise.error for term in self.terms]
        for term, residual, freedom in zip(self.terms, self.residuals, self.freedom, strict=True):
            fitted = term.noise.fitted(residual, freedom)
            term.noise = replace(fitted, error=min(fitted.error, highest_error))
        if errors != [term.noise.error for term in self.terms]:
            self.predictions = self._predict(self.state)


def _real(columns: Array) -> Array:
    return np.ascontiguousarray(columns, complex).view(float).reshape(len(columns), -1)


def _curve_columns(model: Array, hats: Array, shape: tuple[int, ...]) -> sparse.csr_array:
    """The derivatives of the flat complex `model` by the curve's real and imaginary parts."""
    spread = sparse.kron(
        np.ones((1, shape[0])), sparse.block_diag([sparse.csr_array(hats.T)] * shape[1])
    )
    spread = sparse.kron(spread, np.ones((1, 2)), format="csr")
    return sparse.vstack([spread.multiply(_real(m[None])) for m in (model, 1j * model)], "csr")


def _orthonormal(rows: Array) -> Array:
    rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    lower = linalg.cholesky(rows @ rows.T + 1e-10 * np.eye(len(rows)), lower=True)
    return linalg.solve_triangular(lower, rows, lower=True, check_finite=False)
