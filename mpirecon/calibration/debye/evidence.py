"""The marginal likelihood of a scan under the linear model, with the image integrated out.

Each row is one bin of one channel, divided by its noise:

    data = scale · gain · exp(i phase - i ω delay) / (1 + i ω τ) · basis @ x + misfit · noise

x and the noise are standard normal. The noise level `misfit` is maximised out, so a model that
does not fit shows as misfit > 1 and not as false certainty.
"""

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import linalg

from mpirecon.arrays import TINY, Array
from mpirecon.numerics.quadratic import inverse

TAU, DELAY, PHASE, SCALE = range(4)
GAINS = slice(4, None)
"""Entries of a parameter vector. The first three are added to what the rows already hold; the
scale and each channel's gain are logarithms."""
MOST_STEPS, LONGEST_STEP = 40, 1.5
SETTLED = 0.01  # of the cost: a step that gains less is a tenth of a standard deviation


@dataclass(frozen=True, eq=False)
class Rows:
    """data: complex (R,). basis: complex (R, rank). omega, tau: (R,). channel: (R,) indices.

    Time has any unit, the same in `omega`, `tau` and the parameters.
    """

    data: Array
    basis: Array
    omega: Array
    tau: Array
    channel: Array

    def where(self, chosen: Array) -> "Rows":
        return Rows(*(getattr(self, item.name)[chosen] for item in fields(self)))

    def signed(self, signs: Array) -> "Rows":
        """With each channel's data multiplied by its entry of `signs` (C,)."""
        return replace(self, data=self.data * signs[self.channel])


@dataclass(frozen=True, eq=False)
class Fit:
    """cost: -2 log likelihood, up to a constant. curvature: its average-information Hessian."""

    parameters: Array
    cost: float
    gradient: Array
    curvature: Array
    model: Array  # the fitted rows, complex (R,)
    system: Array  # real (2R, rank): from x to the real parts, then the imaginary ones
    misfit: float
    leverage: Array  # (R,) degrees of freedom that the image takes from each row, of 2

    def covariance(self, free: Array) -> Array:
        """Of the parameters; 0 for those not marked `free`."""
        covariance = np.zeros_like(self.curvature)
        own = self.curvature[np.ix_(free, free)]
        # A parameter that the data say nothing of gets a huge variance.
        covariance[np.ix_(free, free)] = 2 * inverse(own + 1e-9 * np.eye(len(own)))
        return covariance


def evaluate(rows: Rows, parameters: Array) -> Fit:
    lag = 1 + 1j * rows.omega * (rows.tau + parameters[TAU])
    exponent = 1j * (parameters[PHASE] - rows.omega * parameters[DELAY])
    factor = np.exp(parameters[SCALE] + parameters[GAINS][rows.channel] + exponent) / lag
    system, data = stacked(factor[:, None] * rows.basis), stacked(rows.data)
    normal = system.T @ system + np.eye(system.shape[1])
    lower = linalg.cholesky(normal, lower=True, check_finite=False)
    whitened = linalg.solve_triangular(lower, system.T, lower=True, check_finite=False)
    image = linalg.solve_triangular(lower.T, whitened @ data, check_finite=False)
    fitted, count = system @ image, len(data)
    residual = data - fitted
    energy = max(residual @ residual + image @ image, TINY)
    model = fitted[: count // 2] + 1j * fitted[count // 2 :]
    leverage = np.einsum("ir,ir->r", whitened, whitened).reshape(2, -1).sum(axis=0)

    # Each parameter acts through the derivative of log(factor).
    slopes = np.zeros((len(model), len(parameters)), complex)
    slopes[:, TAU], slopes[:, DELAY] = -1j * rows.omega / lag, -1j * rows.omega
    slopes[:, PHASE], slopes[:, SCALE] = 1j, 1
    slopes[np.arange(len(model)), GAINS.start + rows.channel] = 1
    jacobian = stacked(slopes * model[:, None])
    absorbed = whitened @ jacobian
    left = jacobian - whitened.T @ absorbed
    absorbed = linalg.solve_triangular(lower.T, absorbed, check_finite=False)
    return Fit(
        parameters,
        cost=count * np.log(energy) + 2 * np.log(lower.diagonal()).sum(),
        gradient=2 * leverage @ slopes.real - 2 * count / energy * residual @ jacobian,
        curvature=2 * count / energy * (left.T @ left + absorbed.T @ absorbed),
        model=model,
        system=system,
        misfit=float(np.sqrt(energy / count)),
        leverage=leverage,
    )


def maximise(rows: Rows, start: Array, free: Array, bounds: Array) -> Fit:
    """Newton's method on the parameters marked `free`, within `bounds` (2, parameters)."""
    fit = evaluate(rows, start)
    for _ in range(MOST_STEPS):
        step = -fit.covariance(free) @ fit.gradient / 2
        is_blocked = np.where(step < 0, fit.parameters <= bounds[0], fit.parameters >= bounds[1])
        step = -fit.covariance(free & ~is_blocked) @ fit.gradient / 2
        if -fit.gradient @ step < SETTLED:
            break
        room = np.where(step < 0, bounds[0], bounds[1]) - fit.parameters
        reach = np.divide(room, step, out=np.ones_like(step), where=step * room > 0)
        step *= min(1, LONGEST_STEP / abs(step).max(), (1 + 1e-6) * reach.min())
        trials = (evaluate(rows, np.clip(fit.parameters + step / 3**n, *bounds)) for n in range(4))
        if (better := next((trial for trial in trials if trial.cost < fit.cost), None)) is None:
            break
        fit = better
    return fit


def stacked(rows: Array) -> Array:
    """Complex (R, ...) as real (2R, ...): the real parts, then the imaginary ones."""
    return np.concatenate([rows.real, rows.imag])
