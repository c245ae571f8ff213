"""The verdict on the image that is delivered."""

from dataclasses import dataclass

import numpy as np

from mpirecon.arrays import Array
from mpirecon.data.findings import Findings
from mpirecon.data.signal import Signal
from mpirecon.data.verdict import Verdict
from mpirecon.estimation.model_choice import ModelChoice
from mpirecon.methods.fit import Fit


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """fitted: the spectrum (P, C, K) that the image of the signal's reference would give.

    image_misfit: its residual over the noise.
    """

    verdict: Verdict
    fitted: Array
    image_misfit: float

    @property
    def findings(self) -> Findings:
        return Findings(diagnostics={"image_misfit": self.image_misfit})


def diagnose(signal: Signal, choice: ModelChoice, fit: Fit) -> Diagnosis:
    model = choice.model
    fitted = model.spectrum(fit.reference, fit.grid) * signal.kept
    residual = (abs(signal.reference - fitted) / signal.noise)[signal.kept & model.bins]
    verdict = Verdict("good", "The model fits the scan.")
    if signal.faults:
        verdict = signal.faults[0]
    return Diagnosis(verdict, fitted, float(np.sqrt(np.mean(residual**2))))
