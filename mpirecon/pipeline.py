"""The one chain from a signal to a judged image, used by `run`, the stages, the API and sweeps.

signal → estimates → choice of model → fit → image, diagnosis
                   ↘ adapted → core ↗      (the paper's three stages)
"""

from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from mpirecon.calibration.debye.self_calibration import self_calibrate
from mpirecon.calibration.given_model import from_matrices, from_tracers
from mpirecon.calibration.model_choice import ModelChoice
from mpirecon.calibration.scan_model import from_scan
from mpirecon.config.model import Config
from mpirecon.config.reconstruction import Core, Deconvolve, GridSection
from mpirecon.context import Context, log
from mpirecon.data.estimates import Estimates
from mpirecon.data.findings import Findings
from mpirecon.data.image import Image
from mpirecon.data.measured_rows import MeasuredRows
from mpirecon.data.signal import AdaptedSignal, CoreResponse, Signal
from mpirecon.diagnosis.cross_talk import cross_talk
from mpirecon.diagnosis.judge import Detection, Diagnosis, diagnose
from mpirecon.errors import InputError
from mpirecon.io.formats.tracer_arrays import read_tracer
from mpirecon.io.matrices import read_matrix
from mpirecon.io.store import downloads
from mpirecon.measuring.agreement import Agreement
from mpirecon.measuring.condensing import condense
from mpirecon.measuring.counting import LITRES
from mpirecon.measuring.from_data import describe_limit
from mpirecon.methods.drift import without_drift
from mpirecon.methods.fit import Fit
from mpirecon.methods.imaging import deliver
from mpirecon.methods.kaczmarz import kaczmarz
from mpirecon.methods.priors import Weights
from mpirecon.methods.refitting import fit_scan
from mpirecon.methods.residual import Residual, residual_of
from mpirecon.methods.three_stage.adapt import adapt
from mpirecon.methods.three_stage.core import core
from mpirecon.methods.three_stage.deconvolve import deconvolve
from mpirecon.models.filtered import FilteredModel
from mpirecon.models.grids import image_grid
from mpirecon.models.model import Model
from mpirecon.numerics.denoisers.learned import require_torch
from mpirecon.physics.debye import adaption, relaxation
from mpirecon.physics.grid import Grid

CORE_UNUSED = "The core parameters do not change the image while deconvolve.data_term is signal."
DEBYE_KEYS: tuple[str, ...] = ("particles.diameter", "adapt.tau")
SIGNAL_SECTIONS = ("particles", "scanner", "preprocess", "adapt")
"""The sections on which the signal and the estimates depend."""
CORE_SECTIONS = (*SIGNAL_SECTIONS, "grid", "core")


class Pipeline:
    """Each step runs when its result is first asked for. A stage's file gives some in advance."""

    def __init__(
        self,
        signal: Signal,
        config: Config,
        context: Context,
        estimates: Estimates | None = None,
        core: CoreResponse | None = None,
    ) -> None:
        self.signal, self.config, self.context, self.stored_core = signal, config, context, core
        if estimates:
            self.estimates = estimates

    def varied(self, config: Config, context: Context) -> "Pipeline":
        """With other parameters for the steps after the estimates, sharing what stays the same."""
        other, shared = Pipeline(self.signal, config, context), {"estimates", "adapted"}
        if _way(config) == _way(self.config):
            other.choice, shared = self.choice, shared | {"_model_residual"}
        if config.values(*CORE_SECTIONS) == self.config.values(*CORE_SECTIONS):
            shared |= {"stored_core", "_computed_core"}
        vars(other).update({step: done for step, done in vars(self).items() if step in shared})
        return other

    @cached_property
    def estimates(self) -> Estimates:
        """The paper's model of the scan. A tracer file or a system matrix needs none."""
        return self_calibrate(self.signal, self.config, self.context)

    @cached_property
    def choice(self) -> ModelChoice:
        signal, config, context = self.signal, self.config, self.context
        if unused := _unused_by_calibration(config):
            context.warn(
                f"With a calibration of the tracer or the scanner, setting {unused} has no effect."
            )
        if names := config.particles.tracer:
            tracers = [read_tracer(Path(name)) for name in names]
            return from_tracers(signal, tracers, config, context)
        if names := config.particles.system_matrix:
            matrices = [load_matrix(Path(name), signal, config, context) for name in names]
            return from_matrices(signal, matrices, config, context)
        scanner = read_tracer(Path(name)) if (name := config.scanner.calibration) else None
        return from_scan(signal, self.estimates, scanner, config, context)

    @property
    def model(self) -> Model:
        return self.choice.model

    @cached_property
    def steady(self) -> Signal:
        """The signal without the background's drift, which it takes a model to tell from tracer."""
        if (modes := self.signal.drift) is None:
            return self.signal
        return without_drift(
            self.signal, modes, self.model, self.choice.noise, self.grid, self.context
        )

    @cached_property
    def adapted(self) -> AdaptedSignal:
        return adapt(self.steady, self.estimates, self.config.adapt, self.context)

    @property
    def core(self) -> CoreResponse:
        if self.stored_core:
            return self.stored_core
        response, warnings = self._computed_core
        self.context.warnings.extend(text for text in warnings if text not in self.context.warnings)
        return response

    @cached_property
    def _computed_core(self) -> tuple[CoreResponse, list[str]]:
        """With its warnings, which hold for each point of a sweep that shares it."""
        own = replace(self.context, warnings=[])
        return core(self.adapted, self.grid, self.config.core, own), own.warnings

    @property
    def uses_core(self) -> bool:
        return self.config.deconvolve.data_term != "signal"

    @cached_property
    def grid(self) -> Grid:
        """The image's."""
        if self.stored_core:
            return self.stored_core.image_grid
        is_default = self.config.grid == GridSection()
        if self.config.deconvolve.solver == "kaczmarz" and self.model.own_grid and is_default:
            return self.model.own_grid
        return image_grid(self.signal.sequence, self.config, self.model.resolution)

    @property
    def fit(self) -> Fit:
        return self._fitted[0]

    @cached_property
    def _fitted(self) -> tuple[Fit, Residual]:
        signal, config, context = self.steady, self.config, self.context
        settings, weights = config.deconvolve, load_denoiser_weights(config, context)
        if not (self.uses_core or self.stored_core) and config.core != Core():
            context.warn(CORE_UNUSED)
        if self.uses_core:
            saturation_field = config.particles.material.saturation_field(self.estimates.diameter)
            fit = deconvolve(self.core, saturation_field, config, weights, context)
        elif settings.solver == "kaczmarz":
            fit = kaczmarz(signal, self.model, self.grid, settings, context)
        else:
            return fit_scan(signal, self.choice, self.grid, settings, weights, context)
        return fit, residual_of(signal, self.choice, fit)

    @cached_property
    def _delivered(self) -> tuple[Image, Detection | None]:
        """The image, and what is detected in it if it is measured from the data."""
        fit, choice, iron = self.fit, self.choice, self.config.output.iron_factor
        if not fit.pictures:
            return deliver(fit, self.grid, self.signal, choice, iron), None
        units = LITRES * np.ones(len(self.model.names)) * (iron or choice.iron_factors or 1)
        choice = replace(choice, noise_model=self._fitted[1].noise)
        condensed = condense(self.steady, choice, fit.grid, units, self.context.threads)
        is_trusted = not (choice.doubt and choice.doubt.level == "bad")
        guide = Agreement(condensed, fit.grid, self.grid, units)
        agreeing = guide.applied(fit, self.steady.spectra, is_trusted, self.context.threads)
        image = deliver(agreeing, self.grid, self.signal, choice, iron)
        return image, Detection(len(guide.sources), describe_limit(image, condensed.estimator))

    @cached_property
    def diagnosis(self) -> Diagnosis:
        is_several = len(self.model.names) > 1
        shares = (
            cross_talk(self.steady, self.choice, self.fit, self.context) if is_several else None
        )
        return diagnose(
            self.signal,
            self.choice,
            *self._fitted,
            shares,
            self._delivered[1],
            bool(self.config.scanner.field),
            self._model_residual if self.uses_core else None,
        )

    @cached_property
    def _model_residual(self) -> Residual:
        """What the model leaves with any image that is not negative.

        The paper's recurrence lags half a sample, which is the method's doing. So the exact
        relaxation is tried too.
        """
        signal, tau, close = self.steady, self.estimates.tau, Deconvolve(denoiser=None)
        omega, step = signal.sequence.omega, signal.sequence.step
        exact = relaxation(omega, tau) * adaption(self.config.adapt.method, omega, tau, step)
        choices = [replace(self.choice, model=FilteredModel(self.model, exact))]
        choices += [self.choice] * (self.config.adapt.method == "recurrence")
        fits = (fit_scan(signal, one, self.grid, close, None, self.context) for one in choices)
        return min((left for _, left in fits), key=lambda left: left.misfit)

    @cached_property
    def image(self) -> Image:
        """With its verdict and the parameters used. A series is computed as it is read."""
        image, has_tau = self._delivered[0], "adapt.tau" in self.choice.findings.resolved
        log.debug("Deconvolution: %s", self.fit.settled)
        unused = () if has_tau else DEBYE_KEYS
        given = {k: v for k, v in self.config.values().items() if v != "auto" and k not in unused}
        findings = Findings(given) | self.signal.findings
        if has_tau and (self.uses_core or self.stored_core):
            findings |= self.findings("core")
        findings = findings | image.findings | self.diagnosis.findings
        return replace(image, findings=findings, verdict=self.diagnosis.verdict)

    def findings(self, stage: str) -> Findings:
        """The record up to and including "preprocess", "adapt" or "core"."""
        findings = self.signal.findings | self.estimates.findings()
        if stage != "preprocess":
            findings = findings | self.adapted.findings
        return findings | self.core.findings if stage == "core" else findings


def _unused_by_calibration(config: Config) -> str:
    """Which of the paper's model's parameters are given in vain. A matrix's grid uses the size."""
    keys = DEBYE_KEYS[1:] * bool(config.particles.system_matrix)
    keys = DEBYE_KEYS if config.calibration_files else keys
    return " or ".join(key for key in keys if config.values()[key] != "auto")


def _way(config: Config) -> tuple[object, ...]:
    """All that the choice of model takes from the steps after it."""
    settings = config.deconvolve
    rows = [value for key, value in vars(settings).items() if key.startswith("kaczmarz_")]
    return settings.data_term == "signal", settings.solver == "kaczmarz" and rows


def load_matrix(path: Path, signal: Signal, config: Config, context: Context) -> MeasuredRows:
    if signal.transfer is None:
        raise InputError(
            f"{path}: a system matrix needs the scan's transfer function, which the intermediate "
            "file of an earlier release lacks; run 'preprocess' again"
        )
    return read_matrix(path, signal, config, context)


def load_denoiser_weights(config: Config, context: Context) -> Weights | None:
    """None for a denoiser that ships with the package."""
    if config.deconvolve.denoiser != "drunet":
        return None
    require_torch("deconvolve.denoiser: drunet")
    return downloads.drunet_weights(config.deconvolve.drunet_weights, context)
