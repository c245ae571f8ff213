"""Fitting kinds of particle, the receive chain and the samples' places to scans of point samples.

    data = amount · gain · exp(i·phase − i·ω·delay) · Σ share · spectrum(kind, place) + noise

The shares are linear and not negative, so they are projected out; Gauss-Newton finds the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, optimize

from mpirecon.arrays import Array
from mpirecon.estimation import kinds as kind_space
from mpirecon.estimation.evidence import stacked
from mpirecon.estimation.point_samples import PointSample
from mpirecon.physics.particles import Material, Species, Tracer
from mpirecon.physics.point_spectra import point_spectra

DIFFERENCE = 0.01  # of the scaled parameters, for derivatives
PLACE_UNIT, DELAY_UNIT = 1e-3, 1e-6


@dataclass(frozen=True, eq=False)
class PointState:
    """places: (S, 3) m and amounts: (S,) of each sample, relative to the first. gains: (C,).

    After a fit, the kinds' shares sum to the first sample's moment, and `cost` is χ².
    """

    kinds: tuple[Species, ...]
    places: Array
    amounts: Array
    delay: float
    phase: float
    gains: Array
    cost: float = np.inf


class PointFit:
    def __init__(self, samples: Sequence[PointSample], material: Material, threads: int) -> None:
        self.samples, self.material, self._threads = samples, material, threads
        self.data = stacked(np.concatenate([sample.data for sample in samples]))
        self._omega = np.concatenate([sample.omega for sample in samples])
        self._channel = np.concatenate([sample.channel for sample in samples])
        self._sample = np.repeat(range(len(samples)), [len(sample.data) for sample in samples])
        self._axes = list(samples[0].sequence.axes)
        self._known: dict[tuple[Species, bytes], Array] = {}

    def field(self, state: PointState) -> float:
        """The typical static field at the samples, T."""
        fields = map(PointSample.static_field, self.samples, state.places)
        return max(float(np.mean([*fields])), 2e-3)

    def columns(self, state: PointState) -> Array:
        """What each kind would give at a share of 1: complex (R, kinds)."""
        spectra = [self._spectra(kind, state.places)[0] for kind in state.kinds]
        return self._chain(state)[:, None] * np.array(spectra).T

    def fitted(self, state: PointState) -> Array:
        """Complex (R,), over the noise."""
        return self.columns(state) @ [kind.share for kind in state.kinds]

    def refine(self, start: PointState, vary: str, evaluations: int) -> PointState:
        """`vary` is "chain", "places" (and chain) or "kinds" (and both). Idle kinds are dropped."""
        field, free_kinds = self.field(start), vary == "kinds"
        tables = [kind_space.to_numbers(k, self.material, field) for k in start.kinds * free_kinds]
        common = self._common_numbers(start, vary != "chain")
        unbounded = np.array([common, np.full(len(common), -np.inf), np.full(len(common), np.inf)])
        first, low, high = np.hstack([unbounded, *tables])
        ends = np.cumsum([len(common), *(table.shape[1] for table in tables)])
        # One place says little about how the anisotropy grows, so published values pull gently.
        exponents = [
            end - 1
            for kind, end in zip(start.kinds, ends[1:], strict=False)
            if kind.relaxation == "neel" and kind.easy_axis is None
        ]
        prior = np.eye(len(first))[exponents] / kind_space.EXPONENT_SPREAD

        def state_at(numbers: Array) -> PointState:
            own, *parts = np.split(numbers, ends[:-1])
            kinds = [
                kind_space.from_numbers(like, part, self.material, field)
                for like, part in zip(start.kinds, parts, strict=False)
            ]
            return self._with_common(replace(start, kinds=tuple(kinds) or start.kinds), own)

        def residual(numbers: Array) -> Array:
            columns = stacked(self.columns(state_at(numbers)))
            misses = columns @ self._shares(columns) - self.data
            return np.concatenate([misses, prior @ (numbers - kind_space.TYPICAL_EXPONENT)])

        def jacobian(numbers: Array) -> Array:
            state = state_at(numbers)
            columns = self.columns(state)
            shares = self._shares(stacked(columns))
            slopes = self._common_slopes(state, shares, vary != "chain")
            for index in range(len(common), len(numbers)):
                moved = state_at(numbers + DIFFERENCE * (np.arange(len(numbers)) == index))
                slopes.append((self.columns(moved) - columns) @ shares / DIFFERENCE)
            basis = linalg.qr(stacked(columns[:, shares > 0]), mode="economic")[0]
            whole = stacked(np.array(slopes).T)
            return np.vstack([whole - basis @ (basis.T @ whole), prior])

        found = optimize.least_squares(
            residual,
            np.clip(first, low + 0.02, high - 0.02),
            jacobian,
            (low, high),
            ftol=1e-3,
            max_nfev=evaluations,
        )
        state = state_at(found.x)
        shares = self._shares(stacked(self.columns(state))).tolist()
        kinds = [replace(k, share=s) for k, s in zip(state.kinds, shares, strict=True) if s > 0]
        return replace(state, kinds=tuple(kinds) or state.kinds[:1], cost=2 * found.cost)

    def best_addition(self, state: PointState, places: Array, kinds: Sequence[Species]) -> Species:
        """Which of `kinds`, taken at `places`, would help the state's own most."""
        own = stacked(self.columns(state)) if state.kinds else np.empty((len(self.data), 0))
        others = stacked(self.columns(replace(state, kinds=tuple(kinds), places=places)))
        trials = (np.c_[own, column] for column in others.T)
        costs = [np.linalg.norm(trial @ self._shares(trial) - self.data) for trial in trials]
        return kinds[int(np.argmin(costs))]

    def _shares(self, columns: Array) -> Array:
        norms = np.linalg.norm(columns, axis=0) + 1e-300
        reduced = linalg.qr(np.c_[columns / norms, self.data], mode="r")[0][: len(norms) + 1]
        return optimize.nnls(reduced[:, :-1], reduced[:, -1], maxiter=50 * len(norms))[0] / norms

    def _chain(self, state: PointState) -> Array:
        turn = np.exp(1j * (state.phase - self._omega * state.delay))
        return state.amounts[self._sample] * state.gains[self._channel] * turn

    def _common_numbers(self, state: PointState, with_places: bool) -> Array:
        scales = np.log(abs(np.r_[state.gains[1:], state.amounts[1:]]))
        places = state.places[:, self._axes if with_places else []].ravel() / PLACE_UNIT
        return np.r_[state.delay / DELAY_UNIT, state.phase, scales, places]

    def _with_common(self, state: PointState, numbers: Array) -> PointState:
        counts = np.cumsum([2, len(state.gains) - 1, len(state.amounts) - 1])
        (delay, phase), gains, amounts, moved = np.split(numbers, counts)
        places = state.places.copy()
        if moved.size:
            places[:, self._axes] = moved.reshape(len(places), -1) * PLACE_UNIT
        gains, amounts = (np.exp(np.r_[0, logs].clip(-30, 30)) for logs in (gains, amounts))
        signed = gains * np.sign(state.gains)
        return PointState(state.kinds, places, amounts, delay * DELAY_UNIT, phase, signed)

    def _common_slopes(self, state: PointState, shares: Array, with_places: bool) -> list[Array]:
        model = self.columns(state) @ shares
        slopes = [-1j * self._omega * DELAY_UNIT * model, 1j * model]
        slopes += [model * (self._channel == index) for index in range(1, len(state.gains))]
        slopes += [model * (self._sample == index) for index in range(1, len(state.amounts))]
        if with_places:
            spectra = np.array([self._spectra(kind, state.places) for kind in state.kinds])
            moved = np.tensordot(shares, spectra[:, 1:], 1) * self._chain(state)
            changes = (moved - model) / DIFFERENCE
            slopes += [c * (self._sample == n) for n in range(len(self.samples)) for c in changes]
        return slopes

    def _spectra(self, kind: Species, places: Array) -> Array:
        """At the `places`, and moved a little along each image axis: complex (1 + axes, R)."""
        lag = kind.tau if kind.relaxation == "debye" else 0
        key = replace(kind, share=1.0, tau=kind.tau - lag), places.tobytes()
        if key not in self._known:
            moves = np.vstack([np.zeros(3), np.eye(3)[self._axes] * DIFFERENCE * PLACE_UNIT])
            tracer, parts = Tracer((key[0],), self.material), []
            for sample, place in zip(self.samples, places, strict=True):
                points = (place + moves[:, None] + sample.offsets).reshape(-1, 3)
                spectra = point_spectra(
                    sample.sequence, points, tracer, sample.channels, sample.wanted, self._threads
                )
                spectra = spectra.reshape(len(moves), len(sample.weights), -1)
                parts.append(sample.weights @ spectra / sample.noise)
            self._known = dict([*self._known.items()][-200:]) | {key: np.hstack(parts)}
        return self._known[key] / (1 + 1j * self._omega * lag)
