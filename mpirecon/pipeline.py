"""The one chain from a signal to a judged image, used by `run`, the stages, the API and sweeps.

signal → estimates → model → fit → image, diagnosis
                   ↘ adapted → core ↗      (the paper's three stages)
"""

from dataclasses import replace
from functools import cached_property

from mpirecon.config.model import Config
from mpirecon.config.reconstruction import Core
from mpirecon.context import Context, log
from mpirecon.data.estimates import Estimates
from mpirecon.data.findings import Findings
from mpirecon.data.image import Image
from mpirecon.data.signal import AdaptedSignal, CoreResponse, Signal
from mpirecon.diagnosis.judge import Diagnosis, diagnose
from mpirecon.estimation.self_calibration import self_calibrate
from mpirecon.io import downloads
from mpirecon.methods.fit import Fit
from mpirecon.methods.imaging import deliver
from mpirecon.methods.priors import Weights
from mpirecon.methods.signal_fit import fit_signal
from mpirecon.methods.three_stage.adapt import adapt
from mpirecon.methods.three_stage.core import core
from mpirecon.methods.three_stage.deconvolve import deconvolve
from mpirecon.models.choice import build_model
from mpirecon.models.grids import image_grid
from mpirecon.models.model import Model
from mpirecon.physics.grid import Grid

CORE_UNUSED = "The core parameters do not change the image while deconvolve.data_term is signal."
SIGNAL_SECTIONS = ("particles", "preprocess", "adapt")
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
        self.signal, self.config, self.context = signal, config, context
        self._estimates, self._core = estimates, core
        self._adapted: AdaptedSignal | None = None
        self._core_warnings: list[str] = []

    def varied(self, config: Config, context: Context) -> "Pipeline":
        """With other parameters for the steps after the estimates, sharing what stays the same."""
        other = Pipeline(self.signal, config, context, self.estimates)
        other._adapted = self._adapted
        if config.values(*CORE_SECTIONS) == self.config.values(*CORE_SECTIONS):
            other._core, other._core_warnings = self._core, self._core_warnings
            context.warnings.extend(self._core_warnings)
        return other

    @property
    def estimates(self) -> Estimates:
        if self._estimates is None:
            self._estimates = self_calibrate(self.signal, self.config, self.context)
        return self._estimates

    @cached_property
    def model(self) -> Model:
        return build_model(self.signal, self.estimates, self.config)

    @property
    def adapted(self) -> AdaptedSignal:
        if self._adapted is None:
            self._adapted = adapt(self.signal, self.estimates, self.config.adapt, self.context)
        return self._adapted

    @property
    def core(self) -> CoreResponse:
        if self._core is None:
            before = len(self.context.warnings)
            self._core = core(self.adapted, self.grid, self.config.core, self.context)
            self._core_warnings = self.context.warnings[before:]
        return self._core

    @property
    def uses_core(self) -> bool:
        return self.config.deconvolve.data_term != "signal"

    @cached_property
    def grid(self) -> Grid:
        """The image's."""
        if self._core is not None:
            return self._core.image_grid
        return image_grid(self.signal.sequence, self.config, self.model.resolution)

    @cached_property
    def fit(self) -> Fit:
        config, context = self.config, self.context
        weights = load_denoiser_weights(config, context)
        if self.uses_core:
            saturation_field = config.particles.material.saturation_field(self.estimates.diameter)
            return deconvolve(self.core, saturation_field, config, weights, context)
        if self._core is None and dict(config.core) != dict(Core()):
            context.warn(CORE_UNUSED)
        return fit_signal(
            self.signal, self.model, self.estimates, self.grid, config.deconvolve, weights, context
        )

    @cached_property
    def diagnosis(self) -> Diagnosis:
        return diagnose(self.signal, self.estimates, self.model, self.fit)

    @cached_property
    def image(self) -> Image:
        """With its verdict and the parameters used. A series is computed as it is read."""
        image = deliver(self.fit, self.grid, self.signal, self.config.output.iron_factor)
        settled = self.fit.settled
        log.debug("Deconvolution: denoiser %s, nu0 %.3g", settled.denoiser, settled.nu0)
        given = {key: value for key, value in self.config.values().items() if value != "auto"}
        findings = Findings(given) | self.findings("adapt" if self._core is None else "core")
        findings = findings | image.findings | self.diagnosis.findings
        return replace(image, findings=findings, verdict=self.diagnosis.verdict)

    def findings(self, stage: str) -> Findings:
        """The record up to and including "preprocess", "adapt" or "core"."""
        findings = self.signal.findings | self.estimates.findings()
        if stage != "preprocess":
            findings = findings | self.adapted.findings
        return findings | self.core.findings if stage == "core" else findings


def load_denoiser_weights(config: Config, context: Context) -> Weights | None:
    """None for a denoiser that ships with the package."""
    if config.deconvolve.denoiser != "drunet":
        return None
    return downloads.drunet_weights(config.deconvolve.drunet_weights, context)
