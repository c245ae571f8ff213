"""The model with which a scan is reconstructed, and how far it is to be trusted."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from scipy import ndimage

from mpirecon.arrays import Array
from mpirecon.config.model import Config
from mpirecon.context import Context, log
from mpirecon.data.estimates import ReceiveChain
from mpirecon.data.findings import Findings
from mpirecon.data.image import SAMPLE_IRON
from mpirecon.data.measured_rows import MeasuredRows
from mpirecon.data.signal import Signal, Spectrum
from mpirecon.data.tracer_calibration import TracerCalibration
from mpirecon.data.verdict import Verdict
from mpirecon.estimation.self_calibration import complete_chain
from mpirecon.estimation.survey import Survey
from mpirecon.models import calibrated
from mpirecon.models.filtered import FilteredModel
from mpirecon.models.measured import MeasuredModel
from mpirecon.models.model import Model
from mpirecon.models.stack import TracerStack

# A model's error is taken as a share of the nearby bins' signal. These values did best on
# simulated tracers that break the model.
ERROR_SHARE, ERROR_BINS = 0.4, 5
CAUTION = 1.3  # on the noise, for a fitted tracer: one slightly too blunt would give fragments
FREQUENCY_TOLERANCE = 0.1


@dataclass(frozen=True, eq=False)
class ModelChoice:
    """origin: the paper's `debye` model, a mixture from the `scan`, a `point` file or a `matrix`.

    noise: (P, C, K), the signal's together with the model's own error.
    moment: the unit of a unit moment. iron_factors: mol(Fe)/L per image unit, for each tracer.
    doubt: what speaks against the model, before any image is made.
    scale_deviation: the relative standard deviation that its estimates give to all amounts.
    may_have_outside: False if tracer outside the field of view is known not to explain a misfit.
    """

    model: Model
    origin: Literal["debye", "scan", "point", "matrix"]
    description: str
    noise: Array
    moment: str
    findings: Findings = field(default_factory=Findings)
    iron_factors: tuple[float, ...] | None = None
    doubt: Verdict | None = None
    scale_deviation: float = 0.0
    may_have_outside: bool = True


def from_tracers(
    signal: Signal, tracers: Sequence[TracerCalibration], config: Config, context: Context
) -> ModelChoice:
    sequence, models, chains = signal.sequence, [], list[ReceiveChain]()
    names = _distinct([known.name for known in tracers])
    each = [calibrated.coil_model(sequence, signal.channels, known, context) for known in tracers]
    together = _together(each, names)
    for known, coils in zip(tracers, each, strict=True):
        _warn_of_another_scanner(known, signal, context)
        curve = calibrated.stored_chain(known, signal.channels).curve
        chains.append(replace(complete_chain(together, signal, known, config, context), curve=curve))
        models.append(FilteredModel(coils, chains[-1].response(sequence.omega)))
    error = ERROR_SHARE * max(known.unexplained for known in tracers)
    factors = tuple(filter(None, (known.iron_factor for known in tracers)))
    if 0 < len(factors) < len(tracers):
        context.warn("Only some of the tracer files know their iron, so no image is in mol(Fe)/L.")
    return ModelChoice(
        _together(models, names),
        "point",
        "; ".join(f"{name}: {known.tracer}" for name, known in zip(names, tracers, strict=True)),
        CAUTION * np.hypot(signal.noise, error * nearby_signal(signal.reference)),
        moment_unit(signal),
        Findings(chains[0].resolved()),
        factors if len(factors) == len(tracers) else None,
    )


def from_matrices(signal: Signal, matrices: Sequence[MeasuredRows], config: Config) -> ModelChoice:
    sequence, sharpen = signal.sequence, config.deconvolve.solver != "kaczmarz"
    resolution = sequence.kernel_width(config.particles.saturation_field)
    models = [MeasuredModel(sequence, signal.channels, resolution, m, sharpen) for m in matrices]
    errors = [model.error(Spectrum(signal.reference, signal.noise)) for model in models]
    names = _distinct([matrix.name for matrix in matrices])
    return ModelChoice(
        _together(models, names),
        "matrix",
        f"the measured system matrix {' and '.join(names)}",
        np.hypot(signal.noise, np.max(errors, axis=0)),
        "calibration samples",
        Findings(diagnostics={SAMPLE_IRON: [matrix.iron or 0.0 for matrix in matrices]}),
    )


def nearby_signal(spectrum: Array) -> Array:
    """The largest size among each bin's neighbours."""
    return ndimage.maximum_filter1d(abs(spectrum), ERROR_BINS)


def moment_unit(signal: Signal) -> str:
    return f"{signal.unit} s".removesuffix("/s s")


def _together(models: Sequence[Model], names: tuple[str, ...]) -> Model:
    if len(models) > 1:
        return TracerStack(models, names)
    models[0].names = names
    return models[0]


def _distinct(names: list[str]) -> tuple[str, ...]:
    return tuple(
        f"{name} ({index})" if names.count(name) > 1 else name
        for index, name in enumerate(names, 1)
    )


def _warn_of_another_scanner(known: TracerCalibration, signal: Signal, context: Context) -> None:
    ours, theirs = signal.sequence.drive_frequencies, np.array(known.drive_frequencies)
    remedy = "Calibrate on a point sample in this scanner, with this drive."
    if known.scanner and signal.scanner and known.scanner != signal.scanner:
        context.warn(
            f"The tracer {known.name} was calibrated on the scanner {known.scanner!r}, but this "
            f"scan is from {signal.scanner!r}. {remedy}"
        )
    elif theirs.size and abs(np.log(ours[:, None] / theirs)).min(1).max() > FREQUENCY_TOLERANCE:
        context.warn(
            f"The tracer {known.name} was calibrated at a drive frequency of "
            f"{theirs.mean() / 1e3:.3g} kHz, but this scan has {ours.mean() / 1e3:.3g} kHz. "
            + remedy
        )
