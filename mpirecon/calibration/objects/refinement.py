"""A calibration as a prior that each scan refines: first the scanner, and then the tracer."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from mpirecon.arrays import Array
from mpirecon.calibration import report
from mpirecon.calibration.model_choice import ModelChoice
from mpirecon.calibration.objects.coarse_view import CoarseView
from mpirecon.calibration.objects.latitudes import DRIFTED, OTHER_TRACER, posterior_about
from mpirecon.calibration.objects.term import ObjectTerm, look_outside, low_level
from mpirecon.calibration.posterior import SharePrior
from mpirecon.calibration.starts import is_strong
from mpirecon.context import Arrays, Context, log
from mpirecon.data.findings import Findings
from mpirecon.data.signal import Spectrum
from mpirecon.models.calibrated import coupled
from mpirecon.models.filtered import FilteredModel
from mpirecon.models.model import Model
from mpirecon.models.table import BlendModel, TableModel
from mpirecon.physics.particles import Material
from mpirecon.physics.receive_chain import Curve, ReceiveChain
from mpirecon.preprocess.transfer import reciprocal

# A calibration's own error is alike in many bins, so a fit always gains a little. A part counts
# as changed if freeing it leaves at most this share of the cost.
CHANGED = 0.8
SOURCE_ERROR = 0.015  # the share of a row that point sources on a coarse table may miss
# What a whole step of `dictionary.variants` adds to the error of a row, and to that of an amount.
VARIANT_ERROR, VARIANT_IN_AMOUNT = 0.08, 0.05
MOST_GAIN = 0.2  # of the low harmonics' complex logarithm; a larger change is another tracer
STEPS = 3  # of each search, which starts near its end


def refined(
    choice: ModelChoice,
    spectrum: Spectrum,
    coils: Model,
    coupling: Array,
    response: Array,
    variants: Mapping[str, TableModel],
    context: Context,
) -> ModelChoice:
    """`choice`, with what the scan shows to have changed since the calibration.

    spectrum: the scan's clearest, whose noise includes the calibration's error.
    coils, coupling (C, C), response (C, K): the parts of the choice's model.
    variants: `coils` for other tracers, by what to say of each.
    """
    sequence = coils.sequence
    spectrum = Spectrum(spectrum.values, np.where(coils.bins, spectrum.noise, np.inf))
    spectrum, models = spectrum.times(reciprocal(response)), [coils, *variants.values()]
    if not is_strong(spectrum.values[None], spectrum.noise):
        return choice
    key = ["refinement", [model.identity() for model in models], coupling, spectrum]
    if not (found := context.cache(key, lambda: _search(models, coupling, spectrum, context))):
        return choice
    curve, shares = Curve(found["knots"], found["curve"], found["deviation"]), found["shares"]
    change, moved = ReceiveChain.of(curve), float(1 - shares[0] / shares.sum())
    tracer = [[*variants][shares[1:].argmax()]] if moved else []
    sentence = report.change_report(change, found["drive_phase"], sequence.drive_axes, tracer)
    if moved and isinstance(coils, TableModel):
        coils = BlendModel([coils, *variants.values()], (shares / shares.sum()).tolist())
    low = low_level(curve, sequence)
    factors = np.exp(curve.logarithm_at(sequence.omega) - low.real.mean())
    noise, error = choice.noise_model, VARIANT_ERROR * moved
    rows = None if noise.row_errors is None else np.hypot(noise.row_errors, error)
    # No scan shows a gain that all channels share, nor the damping that comes with a new lag. They
    # are taken to be as large as the changes of gain and phase that it does show.
    gain = np.sqrt(np.mean(abs(low - low.real.mean()) ** 2))
    used = max(moved, gain / MOST_GAIN)
    return replace(
        choice,
        model=FilteredModel(
            coupled(coils, coupling), response * factors * found["turns"], choice.model.names
        ),
        noise_model=replace(noise, error=float(np.hypot(noise.error, error)), row_errors=rows),
        findings=choice.findings | Findings(diagnostics={"change": sentence}),
        may_have_outside=bool(found["has_outside"]),
        doubt=report.outdated(sentence, change, found["drive_phase"], used, context),
        scale_deviation=float(
            np.linalg.norm([choice.scale_deviation, gain, VARIANT_IN_AMOUNT * moved])
        ),
    )


def _search(
    models: Sequence[Model], coupling: Array, spectrum: Spectrum, context: Context
) -> Arrays:
    """Empty if the calibration, which is the first of the `models`, still holds."""
    sequence, channels, found = models[0].sequence, models[0].channels, Arrays()
    view = CoarseView(sequence, channels, spectrum, Material(), context)
    if view.dimensions < len(sequence.axes):  # one angle of a line, which tells too little
        return found
    term, kept = ObjectTerm(view, spectrum, SOURCE_ERROR), np.inf
    chain = replace(ReceiveChain.neutral(len(channels)), coupling=coupling)
    for used, latitude in ((models[:1], DRIFTED), (models, OTHER_TRACER)):
        term.use_models(used)
        posterior = posterior_about(chain, latitude, [term], first := np.eye(len(used))[0])
        if latitude is DRIFTED:
            look_outside(posterior, [term])
            kept = posterior.cost
        else:
            posterior.share_prior = SharePrior(first, 1.0)
        posterior.maximise(range(STEPS), learns=False)
        log.debug("%d tracers: the cost goes from %.0f to %.0f.", len(used), kept, posterior.cost)
        if posterior.cost < CHANGED * kept:
            state, kept = posterior.state, posterior.cost
            found = {"knots": posterior.knots, "curve": state.curve, "shares": state.shares}
            found |= {"deviation": posterior.curve_deviation, "drive_phase": state.fields}
            found |= {"turns": term.turns(state), "has_outside": np.array(term.has_outside)}
        # The variants' tables take long. A new tracer looks like a new chain, or else fits badly.
        if len(models) == 1 or not (found or posterior.cost > 2 * term.data.size):
            break
    return found
