"""A calibration as a prior that each scan refines: first the scanner, and then the tracer."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from mpirecon.arrays import Array
from mpirecon.calibration import report
from mpirecon.calibration.model_choice import ModelChoice
from mpirecon.calibration.objects import search
from mpirecon.calibration.objects.coarse_view import CoarseView
from mpirecon.calibration.objects.search import Belief, Latitude, ObjectFit, climb
from mpirecon.calibration.objects.term import ObjectTerm
from mpirecon.calibration.posterior import SharePrior
from mpirecon.calibration.starts import is_strong
from mpirecon.context import Context
from mpirecon.data.findings import Findings
from mpirecon.data.signal import Spectrum
from mpirecon.models.calibrated import coupled
from mpirecon.models.filtered import FilteredModel
from mpirecon.models.model import Model
from mpirecon.models.table import BlendModel, TableModel
from mpirecon.physics.particles import Material
from mpirecon.physics.receive_chain import ReceiveChain
from mpirecon.preprocess.transfer import reciprocal

# A calibration's own error is alike in many bins, so a fit always gains a little. A part counts
# as changed if freeing it leaves at most this share of the cost.
CHANGED = 0.8
SOURCE_ERROR = 0.015  # the share of a row that point sources on a calibrated table may miss
# What a whole step of `dictionary.variants` adds to the error of a row, and to that of an amount.
VARIANT_ERROR, VARIANT_IN_AMOUNT = 0.08, 0.05
MOST_GAIN = 0.2  # of the low harmonics' complex logarithm; a larger change is another tracer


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
    key = [[model.identity() for model in models], coupling, spectrum]
    if not (
        found := search.cached(key, lambda: _search(models, coupling, spectrum, context), context)
    ):
        return choice
    curve, shares = found.curve, found.shares
    change, moved = ReceiveChain.of(curve), float(1 - shares[0] / shares.sum())
    tracer = [[*variants][shares[1:].argmax()]] if moved else []
    sentence = report.change_report(change, found.drive_phase, sequence.drive_axes, tracer)
    if moved and isinstance(coils, TableModel):
        coils = BlendModel([coils, *variants.values()], (shares / shares.sum()).tolist())
    low = found.low_level(sequence)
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
            coupled(coils, coupling), response * factors * found.turns, choice.model.names
        ),
        noise_model=replace(noise, error=float(np.hypot(noise.error, error)), row_errors=rows),
        findings=choice.findings | Findings(diagnostics={"change": sentence}),
        may_have_outside=found.has_outside,
        doubt=report.outdated(sentence, change, found.drive_phase, used, context),
        scale_deviation=float(
            np.linalg.norm([choice.scale_deviation, gain, VARIANT_IN_AMOUNT * moved])
        ),
    )


def _search(
    models: Sequence[Model], coupling: Array, spectrum: Spectrum, context: Context
) -> ObjectFit | None:
    """None if the calibration, which is the first of the `models`, still holds."""
    sequence, channels = models[0].sequence, models[0].channels
    view = CoarseView(sequence, channels, spectrum, Material(), context)
    if view.dimensions < len(sequence.axes):  # one angle of a line, which tells too little
        return None
    term, chain = ObjectTerm(view, spectrum), ReceiveChain.neutral(len(channels))

    def fitted(latitude: Latitude, count: int) -> ObjectFit:
        first = np.eye(count)[0]
        prior, start = SharePrior(first, float(count > 1)), replace(chain, coupling=coupling)
        return climb(
            [term], Belief(start, latitude, models[:count], first, prior, SOURCE_ERROR), context
        )

    best = kept = fitted(Latitude(), 1)
    if (drifted := fitted(search.DRIFTED, 1)).cost < CHANGED * kept.cost:
        best = drifted
    # The variants' tables take long. A new tracer looks like a new chain, or else fits badly.
    if len(models) > 1 and (best is drifted or drifted.cost > 2 * term.data.size):
        changed = fitted(search.OTHER_TRACER, len(models))
        best = changed if changed.cost < CHANGED * best.cost else best
    return None if best is kept else best
