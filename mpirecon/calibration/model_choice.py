"""The model with which a scan is reconstructed, and how far it is to be trusted."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from mpirecon.arrays import Array
from mpirecon.data.findings import Findings
from mpirecon.data.signal import Signal
from mpirecon.data.verdict import Verdict
from mpirecon.models.model import Model
from mpirecon.models.noise import NoiseModel
from mpirecon.models.stack import TracerStack


@dataclass(frozen=True, eq=False)
class ModelChoice:
    """noise_model: (P, C, K), the signal's noise and what is known of the model's error beforehand.

    moment: the unit of a unit moment. remedy: a sentence, for when the image fails the scan.
    iron_factors: mol(Fe)/L per image unit, for each tracer.
    doubt: what speaks against the model, before any image is made.
    scale_deviation: the relative standard deviation that the model gives to all amounts.
    may_have_outside: False if tracer outside the field of view is known not to explain a misfit.
    fits_one_patch: whether it is known to explain the scan's strongest patch.
    """

    model: Model
    description: str
    noise_model: NoiseModel
    moment: str
    remedy: str
    findings: Findings = field(default_factory=Findings)
    iron_factors: tuple[float, ...] | None = None
    doubt: Verdict | None = None
    scale_deviation: float = 0.0
    may_have_outside: bool = True
    fits_one_patch: bool = False

    @cached_property
    def noise(self) -> Array:
        """(P, C, K), by which an image's fit divides each bin."""
        return self.noise_model.for_images


def moment_unit(signal: Signal) -> str:
    return f"{signal.unit} s".removesuffix("/s s")


def together(models: Sequence[Model], names: Sequence[str]) -> Model:
    """One model of all these tracers, whose names are made distinct."""
    distinct = tuple(
        f"{name} ({index})" if names.count(name) > 1 else name
        for index, name in enumerate(names, 1)
    )
    if len(models) > 1:
        return TracerStack(models, distinct)
    models[0].names = distinct
    return models[0]
