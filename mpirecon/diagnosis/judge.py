"""The verdict on the image that is delivered."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mpirecon.arrays import Array
from mpirecon.calibration.model_choice import ModelChoice
from mpirecon.data.findings import Findings
from mpirecon.data.signal import Signal
from mpirecon.data.verdict import LEVELS, Verdict
from mpirecon.diagnosis.field_doubt import field_doubts
from mpirecon.methods.drift import LONGER_BACKGROUND
from mpirecon.methods.fit import Fit
from mpirecon.methods.residual import VISIBLE, Residual
from mpirecon.physics.line_sequence import LineSequence

# The residual speaks against an image if it is above the noise, and if the model's error that it
# implies is both large and more than was expected of that model.
MISFIT, LARGE_ERROR, SURPRISE = 1.3, 0.06, 1.8
MOST_EXPECTED = 0.1  # a poorer calibration is no excuse
BAD_SHARE = 0.15  # of the signal, left unexplained
SMOOTHED_SHARE = 0.4  # the paper's method leaves up to this much at sound settings
WEAK_SNR, VERY_WEAK_SNR = 250.0, 40.0  # of the whole signal; below them shapes blur, and then fade
LEAST_ELEMENTS = 3.3  # resolved distances across the field; with fewer a letter becomes a blot
MOST_CROSS_TALK = 0.2  # the share of one tracer that may appear in another's image
CONTRADICTION = 0.3  # of the signal, left unexplained
KACZMARZ_REMEDY = "Lower deconvolve.nu0, raise deconvolve.iterations, or use the default solver."


@dataclass(frozen=True)
class Detection:
    """sources: how many are significant. limit: the typical detection limit, with its unit."""

    sources: int
    limit: str


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """fitted: the spectrum (P, C, K) that the image of the signal's reference would give."""

    verdict: Verdict
    fitted: Array
    findings: Findings


def diagnose(
    signal: Signal,
    choice: ModelChoice,
    fit: Fit,
    residual: Residual,
    cross_talk: Array | None,
    detection: Detection | None = None,
    trusts_field: bool = True,
    of_model: Residual | None = None,
) -> Diagnosis:
    """The worst objection, and of equal ones the likeliest cause.

    cross_talk: (T, T), the share of each tracer's amount that appears in each image.
    of_model: what a close fit leaves, by which a method that always smooths is judged instead.
    """
    objections = list(_objections(signal, choice, fit, of_model or residual, cross_talk, detection))
    if of_model and residual.misfit > MISFIT and residual.unexplained > SMOOTHED_SHARE:
        reason = f"The image leaves {residual.unexplained:.0%} of the signal unexplained."
        objections.append(Verdict("bad", reason, "Lower core.gamma or deconvolve.nu0."))
    objections += [] if trusts_field else field_doubts(signal.sequence, fit.reference, fit.grid)
    verdict = Verdict("good", "The image explains the scan" + _resolution(fit, ", and resolves "))
    if of_model:
        verdict = Verdict("good", "The model suits the scan. The paper's method smooths its image.")
    if objections:
        level = max((objection.level for objection in objections), key=LEVELS.index)
        verdict = Verdict(level, objections[0].reason, objections[0].remedy)
    diagnostics = {
        "model": choice.description,
        "image_misfit": residual.misfit,
        "image_unexplained": residual.unexplained,
        "model_error": residual.error,
        "snr": residual.snr,
        "resolution": None if fit.resolution is None else fit.resolution.tolist(),
        "cross_talk": None if cross_talk is None else cross_talk.tolist(),
    }
    known = {name: value for name, value in diagnostics.items() if value is not None}
    return Diagnosis(verdict, residual.fitted, Findings(diagnostics=known))


def _objections(
    signal: Signal,
    choice: ModelChoice,
    fit: Fit,
    residual: Residual,
    cross_talk: Array | None,
    detection: Detection | None,
) -> Iterator[Verdict]:
    """Causes come before what follows from them."""
    yield from signal.faults
    if choice.doubt and choice.doubt.level == "bad":
        yield choice.doubt
    weakness = _weakness(fit, residual, detection)
    is_weak = residual.snr < WEAK_SNR
    bearable = max(LARGE_ERROR, SURPRISE * min(choice.noise_model.error, MOST_EXPECTED))
    is_unexplained = residual.misfit > MISFIT and residual.error > bearable
    is_unexplained &= residual.unexplained > VISIBLE * bearable
    if is_weak and not is_unexplained:  # noise is no cause of a residual above the noise
        yield weakness
    if _patches_disagree(signal, choice, residual):
        yield Verdict(
            "bad",
            "The patches contradict each other, since no one image explains them all.",
            "Check their places in preprocess.offsets, and try preprocess.negate_drive.",
        )
    if choice.doubt:
        yield choice.doubt
    if is_unexplained:
        yield Verdict(
            "bad" if residual.unexplained > BAD_SHARE else "doubtful",
            f"The image leaves {residual.unexplained:.0%} of the signal unexplained, which is "
            f"{residual.misfit:.1f} times the noise.",
            LONGER_BACKGROUND
            if signal.drift is not None
            else KACZMARZ_REMEDY
            if fit.settled.solver == "kaczmarz"
            else choice.remedy,
        )
        if is_weak:
            yield weakness
    if cross_talk is None and _is_coarse(signal, fit):
        yield Verdict(
            "doubtful",
            "The tracer gives little signal in the higher harmonics, so nearby shapes merge"
            + _resolution(fit, "; the image resolves "),
            "Average more frames, or use more tracer or a sharper one.",
        )
    if cross_talk is not None:
        worst = float((cross_talk - np.diag(cross_talk.diagonal())).max())
        if worst > MOST_CROSS_TALK:
            yield Verdict(
                "doubtful",
                f"The tracers are too alike to separate: up to {worst:.0%} of one appears in "
                "another's image.",
                "Use tracers that differ more in size or relaxation, or trust only their sum.",
            )


def _weakness(fit: Fit, residual: Residual, detection: Detection | None) -> Verdict:
    """What a weak scan can still tell. Without a measurement, its amounts are sums of noise."""
    remedy = "Average more frames, or use more tracer."
    if detection is None:
        return Verdict(
            "bad" if residual.snr < VERY_WEAK_SNR else "doubtful",
            "The scan is weak, so shapes are blurred" + _resolution(fit, "; it resolves "),
            remedy,
        )
    limit = f"The detection limit for a small source is about {detection.limit}."
    if not detection.sources:
        return Verdict(
            "doubtful", f"Nothing was detected. {limit}", "Average more frames to lower it."
        )
    return Verdict(
        "doubtful",
        "The scan is weak. The place and the amount of what was detected can be trusted within "
        f"their stated errors, but not its shape or size. {limit}",
        remedy,
    )


def _patches_disagree(signal: Signal, choice: ModelChoice, residual: Residual) -> bool:
    has_patches = signal.sequence.patches > 1 and not isinstance(signal.sequence, LineSequence)
    return (
        choice.fits_one_patch
        and has_patches
        and residual.misfit > MISFIT
        and residual.unexplained > CONTRADICTION
    )


def _is_coarse(signal: Signal, fit: Fit) -> bool:
    """A fit without a denoiser is coarse by the user's choice, and says nothing of the scan."""
    if fit.settled.denoiser is None or fit.resolution is None:
        return False
    sequence, axes = signal.sequence, list(fit.grid.axes)
    elements = np.ptp(sequence.covered, axis=0)[axes] / fit.resolution
    return bool(elements[sequence.sweep[axes] > 0].mean() < LEAST_ELEMENTS)


def _resolution(fit: Fit, lead: str) -> str:
    """The end of a sentence."""
    return "." if fit.resolution is None else f"{lead}about {fit.resolution.max() * 1e3:.1f} mm."
