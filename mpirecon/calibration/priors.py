"""Gaussian priors whose variances are learnt from the data (MacKay, Neural Comput. 4, 415)."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from mpirecon.arrays import Array
from mpirecon.numerics.quadratic import inverse

KNOT_STEP = 0.03  # of log(frequency): it resolves a resonance with a quality factor of 30
SCALES = 0.03 * 2.0 ** np.arange(6)  # of log(frequency), of the bumps that a curve is made of
LOCAL_SCALES = 2  # the finest of them also make resonances, which are strong and few
CURVE_ERROR = 0.1  # of a stated curve at each coarse scale; two measurements differ by about that
RESONANCE_ERROR = 0.03  # likewise, where the search for resonances starts
SLOPE_ERROR = 0.1  # of the power of the frequency, once its whole part is known
COUPLING = 0.05  # the share of another axis that a receiver may see
DRIVE_PHASE_ERROR = 0.04  # rad, of one drive against the others
FREE = 3.0  # the standard deviation of a phase, a log gain or ω·delay that is not known at all
FIXED = 1e-7  # the variance of what is known
RANGE = (1e-4, 300.0)  # of a learnt variance, over its starting value
PSEUDO_COUNT = 0.02  # of well-determined parameters, with which a variance resists change


@dataclass(frozen=True, eq=False)
class Prior:
    """parameters = mean + basis @ w, with independent w of `variance` times `factor`, each (m,).

    pooling: (m, m) weights. Each factor is learnt from the w that its row marks, if any.
    """

    mean: Array
    basis: Array
    variance: Array
    pooling: Array
    factor: Array

    @classmethod
    def of(cls, basis: Array, deviation: Array | float, pooling: Array | float = 0.0) -> "Prior":
        """About a mean of 0. A `pooling` of 0 keeps the variances, and 1 learns one factor."""
        ones = np.ones(basis.shape[1])
        return cls(
            np.zeros(len(basis)), basis, deviation**2 * ones, pooling * np.outer(ones, ones), ones
        )

    @classmethod
    def independent(cls, deviation: Array, pooling: float = 0.0) -> "Prior":
        return cls.of(np.eye(deviation.size), deviation.ravel(), pooling)

    def __add__(self, other: "Prior") -> "Prior":
        """Of the sum of two sets of parameters."""
        joined = joint(self, other)
        return replace(joined, mean=self.mean + other.mean, basis=np.c_[self.basis, other.basis])

    @property
    def covariance(self) -> Array:
        spread = self.basis * np.sqrt(self.variance * self.factor)
        return spread @ spread.T + FIXED * np.eye(len(spread))

    @cached_property
    def precision(self) -> Array:
        return inverse(self.covariance)

    def learnt(self, pull: Array, information: Array) -> "Prior":
        """One fixed-point step towards the variances of greatest marginal likelihood.

        pull: K⁻¹ (parameters − mean) at the posterior's mode, for the prior's covariance K.
        information: (K + the likelihood's covariance)⁻¹.
        """
        if not self.pooling.any():
            return self
        variance = self.variance * self.factor
        determined = variance * np.einsum("nm,nm->m", self.basis, information @ self.basis)
        power = variance * (pull @ self.basis) ** 2
        change = (self.pooling @ power + PSEUDO_COUNT) / (self.pooling @ determined + PSEUDO_COUNT)
        return replace(self, factor=(self.factor * change.clip(0.1, 10)).clip(*RANGE))


def joint(*priors: Prior) -> Prior:
    """Of independent sets of parameters, one after the other."""
    return Prior(
        np.concatenate([prior.mean for prior in priors]),
        linalg.block_diag(*(prior.basis for prior in priors)),
        np.concatenate([prior.variance for prior in priors]),
        linalg.block_diag(*(prior.pooling for prior in priors)),
        np.concatenate([prior.factor for prior in priors]),
    )


def knots(lowest: float, highest: float) -> Array:
    """Of a curve between those angular frequencies."""
    return np.geomspace(lowest, highest, int(np.log(highest / lowest) / KNOT_STEP) + 2)


def curve_prior(omega: Array, count: int, error: float = 1.0, edge: float = np.inf) -> Prior:
    """Of a chain's logarithm at the knots `omega`: all real parts (C, N), then all imaginary ones.

    Each of `count` channels deviates by bumps of all widths, `error` times as large as usual.
    One learnt factor says how wrong the stated curve is as a whole, so that an exact one
    stays exact. Narrow bumps have a further factor each, so that a resonance stays local.
    There are none of those above `edge` rad/s.
    """
    position, parts = np.log(omega / np.median(omega)), np.eye(2 * count)

    def bumps(scale: float) -> tuple[Array, Array]:
        centres = np.arange(position[0] - scale, position[-1] + 2 * scale, 1.5 * scale)
        return np.exp(-0.5 * ((position[:, None] - centres) / scale) ** 2), centres

    coarse = np.hstack([bumps(scale)[0] * min(scale / 0.24, 1) for scale in SCALES[1:]])
    prior = Prior.of(np.kron(parts, coarse), error * CURVE_ERROR, 1.0)
    slope = np.outer(np.repeat([1, 0], count), position).reshape(-1, 1)
    prior += Prior.of(slope, error * SLOPE_ERROR, 1.0)
    channel = np.tile(np.arange(count), 2)
    for scale in SCALES[:LOCAL_SCALES]:
        shapes, centres = bumps(scale / 1.5)
        below = centres < np.log(edge / np.median(omega))
        shapes, centres = shapes[:, below], centres[below]
        nearness = np.exp(-0.5 * ((centres[:, None] - centres) / (2 * scale)) ** 2)
        pooling = np.kron(channel[:, None] == channel, nearness)
        prior += Prior.of(np.kron(parts, shapes), error * RESONANCE_ERROR, pooling)
    return prior


def level_prior(harmonics: Array, gains: Array, timing: float, held: Collection[str] = ()) -> Prior:
    """Likewise for log gains with the deviations `gains` (C,), and a shared phase and delay.

    harmonics: the knots over the drive's frequency, at which `timing` is the deviation in rad.
    `held` names those of the three that are known.
    """
    count, ones = len(gains), np.ones((len(harmonics), 1))
    levels = np.kron(np.eye(2 * count, count) * gains * ("gain" not in held), ones)
    turns = np.c_[ones, harmonics] * timing * ["phase" not in held, "delay" not in held]
    return Prior.of(np.c_[levels, np.kron(np.repeat([[0], [1]], count, axis=0), turns)], 1.0)


def flat_curve(start: Array, strong: Array) -> Array:
    """The mean for a chain of which only a first curve (C, N) is known, trusted at knots `strong`.

    The channels share their phase but for a sign.
    """
    halves = np.round(np.median((start - start[0]).imag[:, strong], axis=1) / np.pi)
    return np.repeat(np.r_[0 * halves, np.pi * halves], start.shape[1])


def drive_prior(driven: Array, deviation: float) -> Prior:
    """Of the log gains or the phases (3,) of the drives that `driven` (3,) marks.

    Only their differences are fitted: a stronger drive on all axes acts as larger cores in a
    flatter gradient, and a common phase as a delay.
    """
    mean = np.outer(driven, driven) / max(driven.sum(), 1)
    return Prior.of(np.diag(1.0 * driven) - mean, deviation)


def coupling_prior(mean: Array, deviation: float) -> Prior:
    """About a coupling (C, C)."""
    prior = Prior.independent(deviation * (1 - np.eye(len(mean))), 1.0)
    return replace(prior, mean=mean.ravel())
