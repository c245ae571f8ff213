"""The mixture of particles and the receive chain, from the scan of an unknown object.

    minimise  n · log χ²(shares, chain) + price(sharpness(shares))

χ² is that of the best image that is not negative. It rules out a tracer that is too blunt. One that
is too sharp fits as well with a swollen image, and a little of the noise besides, so sharpness has
a price: the logarithmic volume of the data that the model could explain.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from mpirecon.arrays import Array
from mpirecon.calibration.positive_fit import Sources, least_positive
from mpirecon.data.estimates import ReceiveChain
from mpirecon.estimation.survey import Survey
from mpirecon.numerics.operator import as_complex, as_real
from mpirecon.physics.particles import Species

DELAY_UNIT = 1e-6
STRONGEST = 30  # bins, by which the signal's level is told


@dataclass(frozen=True, eq=False)
class Trial:
    """shares: (K,), one for each kind of the search."""

    shares: Array
    chain: ReceiveChain
    sources: Sources


@dataclass(frozen=True)
class Price:
    """Of sharpness S: caution·S + stiffness·(S − target)²."""

    caution: float
    target: float = 0.0
    stiffness: float = 0.0

    def __call__(self, sharpness: float) -> float:
        return self.caution * sharpness + self.stiffness * (sharpness - self.target) ** 2

    def slope(self, sharpness: float) -> float:
        return self.caution + 2 * self.stiffness * (sharpness - self.target)


class MixtureSearch:
    """Levenberg-Marquardt on shares and chain, with the image projected out."""

    def __init__(self, survey: Survey, kinds: Sequence[Species], free: Sequence[str]) -> None:
        """`free` names the parts of the chain that may change."""
        self.survey, self.kinds, self._free = survey, kinds, free
        self._data = as_real(survey.data[None])[0]
        self._lags = np.array([survey.lag(kind) for kind in kinds])
        self._tables = {id(table): table for table in map(survey.table, kinds)}
        self._table_of = [list(self._tables).index(id(survey.table(kind))) for kind in kinds]
        sizes = np.array([np.linalg.norm(table, axis=0) for table in self._tables.values()])
        self._sizes = sizes[self._table_of] * abs(self._lags)
        self._strongest = np.argsort(-self._sizes.mean(axis=0))[:STRONGEST]
        self._level = np.sqrt(np.mean(abs(survey.data[self._strongest]) ** 2))

    def mixture(self, shares: Array) -> tuple[Species, ...]:
        pairs = zip(self.kinds, (shares / shares.sum()).tolist(), strict=True)
        return tuple(replace(kind, share=share) for kind, share in pairs if share > 0)

    def trial(self, shares: Array, chain: ReceiveChain, near: Sources | None = None) -> Trial:
        sources = self.survey.fit(self.mixture(shares), self.survey.response(chain), near)
        return Trial(shares / shares.sum(), chain, sources)

    def cost(self, trial: Trial, price: Price) -> float:
        return len(self._data) * np.log(trial.sources.cost) + price(self.sharpness(trial.shares)[0])

    def sharpness(self, shares: Array) -> tuple[float, Array]:
        """Σ log(1 + SNR²) of a point as strong as the data, and its gradient."""
        sizes, strong = shares @ self._sizes, self._sizes[:, self._strongest].mean(axis=1)
        power = (sizes * self._level / (shares @ strong)) ** 2
        slopes = 2 * power / (1 + power)
        gradient = self._sizes @ (slopes / sizes) - slopes.sum() * strong / (shares @ strong)
        return float(np.log1p(power).sum()), gradient

    def descend(self, trial: Trial, price: Price, steps: int, enough: float = 1.0) -> Trial:
        """Until two steps in a row gain less than `enough`."""
        damping, idle = 1.0, 0
        for _ in range(steps):
            whole, unabsorbed, slope = self._linearised(trial, price)
            cost = self.cost(trial, price)
            for _ in range(3):
                weight = damping * trial.sources.cost / (self._data @ self._data)
                moved = self._step(trial, unabsorbed + weight * whole, slope)
                gain = cost - self.cost(moved, price)
                if gain > 0:
                    trial, damping = moved, damping / 4
                    break
                damping *= 12
            idle = idle + 1 if gain < enough else 0
            if idle == 2 or gain <= 0:
                break
        return trial

    def _linearised(self, trial: Trial, price: Price) -> tuple[Array, Array, Array]:
        """Over shares and chain: the curvature, what the image cannot absorb of it, the slope."""
        survey, sources = self.survey, trial.sources
        amounts = (sources.amounts @ sources.weights).astype(np.float32)
        spectra = as_complex(np.array([amounts @ as_real(t) for t in self._tables.values()]))
        parts = spectra[self._table_of] * self._lags * survey.response(trial.chain)
        model = trial.shares @ parts
        turns = {
            "delay": [-1j * survey.omega * DELAY_UNIT],
            "phase": [1j + 0 * survey.omega],
            "gain": [survey.channel == index for index in range(1, len(trial.chain.gain))],
        }
        slopes = as_real(
            np.array([*parts, *(t * model for name in self._free for t in turns[name])])
        )
        columns = sources.columns / np.linalg.norm(sources.columns, axis=1, keepdims=True)
        gram = columns @ columns.T + 1e-11 * np.eye(len(columns))
        lower = linalg.cholesky(gram, lower=True, check_finite=False)
        absorbed = linalg.solve_triangular(lower, columns @ slopes.T, lower=True)
        whole, slope = slopes @ slopes.T, slopes @ sources.residual
        unabsorbed, variance = whole - absorbed.T @ absorbed, sources.cost / len(self._data)
        sharpness, gradient = self.sharpness(trial.shares)
        own = slice(len(parts))
        slope[own] -= variance / 2 * price.slope(sharpness) * gradient
        unabsorbed[own, own] += variance * price.stiffness * np.outer(gradient, gradient)
        return whole + 1e-6 * np.diag(whole.diagonal()), unabsorbed, slope

    def _step(self, trial: Trial, curvature: Array, slope: Array) -> Trial:
        count = len(self.kinds)
        own, cross, rest = (
            curvature[:count, :count],
            curvature[count:, :count],
            curvature[count:, count:],
        )
        inverse = np.linalg.pinv(rest)
        reduced = own - cross.T @ inverse @ cross
        pull = slope[:count] - cross.T @ inverse @ slope[count:]
        shares = least_positive(reduced, pull + reduced @ trial.shares)
        if not shares.any():
            return trial
        changes = iter((inverse @ (slope[count:] - cross @ (shares - trial.shares))).clip(-1, 1))
        chain = trial.chain
        if "delay" in self._free:
            chain = replace(chain, delay=chain.delay + next(changes) * DELAY_UNIT)
        if "phase" in self._free:
            chain = replace(chain, phase=chain.phase + next(changes))
        if "gain" in self._free:
            chain = replace(chain, gain=chain.gain * np.exp([0, *changes]))
        return self.trial(shares, chain, trial.sources)
