"""The fewest kinds of particle that explain scans of point samples.

A large dictionary finds the places and the receive chain. But many kinds can mimic each other at
one place and differ at the next, so the result is built up anew from few, each freely varied.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpirecon.arrays import Array
from mpirecon.context import Context, log
from mpirecon.errors import ScanError
from mpirecon.estimation import kinds as kind_space
from mpirecon.estimation.point_fit import PointFit, PointState
from mpirecon.estimation.point_samples import PointSample, locate
from mpirecon.physics.particles import Material, Species, Tracer

MOST_KINDS = 5
PRICE = 60.0  # in χ², of one more kind
LEAST_GAIN = 0.03  # likewise as a share of χ², for a fit that never reaches the noise
LEAST_SNR = 30.0  # of a whole scan
# Shares of the signal that the dictionary leaves unexplained. Lagging cores mimic a compact object
# to a tenth, which a poor transfer function may leave of a true point as well.
NO_POINT, SUSPECT = 0.2, 0.04
SAME_PLACE = 5e-5  # m: the dictionary is tabulated again after a longer move
POOR = 0.02  # likewise; above it, immobilised kinds are tried too


@dataclass(frozen=True, eq=False)
class PointCalibration:
    """moment: the first sample's. fitted: complex, the samples' rows in turn, over their noise.

    static_field: T, the typical one at the samples.
    """

    tracer: Tracer
    moment: float
    state: PointState
    fitted: Array
    misfit: float
    unexplained: float
    static_field: float


def fit_points(
    samples: Sequence[PointSample],
    material: Material,
    context: Context,
    as_object: Callable[[], float],
) -> PointCalibration:
    """argmin Σ |amount · chain · Σ share · spectrum(kind, place) − data|² / noise², share ≥ 0.

    `as_object` gives the share of the signal that an image of any shape leaves unexplained.
    """
    fit = PointFit(samples, material, context.threads)
    if min(np.sum(abs(s.data) ** 2) - 2.5 * len(s.data) for s in samples) < LEAST_SNR**2:
        raise ScanError("the signal is too weak to calibrate on; use more tracer or more frames")
    steps = context.track("Fitting the tracer", range(MOST_KINDS + 3), MOST_KINDS + 3)
    next(steps)
    state = fit.refine(_located(samples, material, context.threads), "places", 25)
    next(steps)
    dictionary = [*kind_space.debye_kinds(), *kind_space.dynamic_kinds(material, fit.field(state))]
    state, tabulated = _with_dictionary(fit, state, dictionary), state.places
    if abs(state.places - tabulated).max() > SAME_PLACE:
        state, tabulated = _with_dictionary(fit, state, dictionary), state.places
    if _quality(fit, state)[1] > POOR:
        more = kind_space.immobilised_kinds(material, samples[0].sequence.drive_axes)
        richer = _with_dictionary(fit, state, dictionary + more)
        if richer.cost < 0.7 * state.cost:
            state, dictionary = richer, dictionary + more
    unexplained = _quality(fit, state)[1]
    if unexplained > NO_POINT or (unexplained > SUSPECT and as_object() < unexplained / 2):
        raise ScanError(
            f"this is not the scan of one small sample: a point leaves {unexplained:.0%} of its "
            "signal unexplained; check --sample-size, the background and the transfer function"
        )
    next(steps)
    few = replace(state, kinds=(), cost=np.inf)
    for _ in steps:
        more_kinds = _pruned(fit, _grown(fit, few, tabulated, dictionary))
        log.debug("χ² %.0f with %s", more_kinds.cost, more_kinds.kinds)
        if few.cost < more_kinds.cost + _price(more_kinds):
            break
        few = more_kinds
    steps.close()
    if few.cost > 1.3 * state.cost:
        few = fit.refine(state, "kinds", 6)
    moment = sum(kind.share for kind in few.kinds)
    kinds = tuple(replace(kind, share=kind.share / moment) for kind in few.kinds)
    return PointCalibration(
        Tracer(kinds, material), moment, few, fit.fitted(few), *_quality(fit, few), fit.field(few)
    )


def _located(samples: Sequence[PointSample], material: Material, threads: int) -> PointState:
    places, delays, gains = zip(*(locate(s, material, threads) for s in samples), strict=True)
    phase = float(np.angle(gains[0][0]))
    signs = np.where((gains[0] * np.exp(-1j * phase)).real < 0, -1, 1)
    sizes = np.maximum(abs(np.array(gains)), 1e-3 * abs(np.array(gains)).max())
    amounts, relative = sizes[:, 0] / sizes[0, 0], signs * sizes[0] / sizes[0, 0]
    kinds = tuple(kind_space.debye_kinds())
    return PointState(kinds, np.array(places), amounts, delays[0], phase, relative)


def _with_dictionary(fit: PointFit, state: PointState, dictionary: list[Species]) -> PointState:
    """Moving the places is costly, so only the kinds in use take part in that."""
    used = fit.refine(replace(state, kinds=tuple(dictionary)), "chain", 20)
    return fit.refine(used, "places", 6)


def _grown(fit: PointFit, few: PointState, places: Array, dictionary: list[Species]) -> PointState:
    """With one more kind: the best of each way to relax is tried. `places` are the dictionary's."""
    trials = []
    for relaxation in ("debye", "neel", "brown"):
        family = [kind for kind in dictionary if kind.relaxation == relaxation]
        best = fit.best_addition(few, places, family)
        trials.append(fit.refine(replace(few, kinds=(*few.kinds, best)), "kinds", 5))
    return fit.refine(min(trials, key=lambda trial: trial.cost), "kinds", 15)


def _pruned(fit: PointFit, state: PointState) -> PointState:
    """Without a kind that later ones have made needless."""
    if len(state.kinds) < 2:
        return state
    without = [state.kinds[:n] + state.kinds[n + 1 :] for n in range(len(state.kinds) - 1)]
    trials = [fit.refine(replace(state, kinds=kinds), "chain", 4) for kinds in without]
    fewer = fit.refine(min(trials, key=lambda trial: trial.cost), "kinds", 8)
    return fewer if fewer.cost < state.cost + _price(state) else state


def _price(state: PointState) -> float:
    return max(PRICE, LEAST_GAIN * state.cost)


def _quality(fit: PointFit, state: PointState) -> tuple[float, float]:
    """The residual over the noise, and the share of the signal that is left beyond the noise."""
    rows = len(fit.data) / 2
    excess = max(state.cost - rows, 0)
    return float(np.sqrt(state.cost / rows)), float(np.sqrt(excess / (fit.data @ fit.data)))
