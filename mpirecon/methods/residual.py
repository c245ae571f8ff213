"""How much of a scan its image leaves unexplained."""

from dataclasses import dataclass

import numpy as np

from mpirecon.arrays import Array
from mpirecon.calibration.model_choice import ModelChoice
from mpirecon.data.signal import Signal
from mpirecon.methods.fit import Fit
from mpirecon.models.noise import NoiseModel

STRONG_ROWS = 400  # for each patch, up to four; the noise of the others would drown any misfit
VISIBLE = 0.3  # the share of a model's error that is left once an image has taken up the rest
CLEAR = 4.0  # times the noise: a bin that certainly holds signal


@dataclass(frozen=True, eq=False)
class Residual:
    """fitted: the spectrum (P, C, K) that the image of the signal's reference would give.

    In the strongest bins, misfit is the residual over the noise, unexplained its share of the
    signal beyond the noise, and snr the signal's norm over the noise of one bin.
    error: the model's, as in `NoiseModel`, that such a residual implies.
    noise: against which it was judged, with any signal that the model is known to overlook.
    """

    fitted: Array
    misfit: float
    unexplained: float
    snr: float
    error: float
    noise: NoiseModel


def residual_of(signal: Signal, choice: ModelChoice, fit: Fit) -> Residual:
    model, noise = choice.model, choice.noise_model
    fitted = model.spectrum(fit.reference, fit.grid) * signal.kept
    used = np.isfinite(noise.measured) & model.bins
    measured, envelope = noise.measured[used], noise.envelope[used]
    data, predicted = signal.reference[used], fitted[used]
    size = np.maximum(abs(predicted), abs(data) * (abs(data) > CLEAR * measured)) / measured
    strong = np.argsort(-size)[: STRONG_ROWS * min(signal.sequence.patches, 4)]
    rows, left = NoiseModel(measured[strong], envelope[strong]), (data - predicted)[strong]
    misfit, level = rows.misfit(left), rows.misfit(data[strong])
    return Residual(
        fitted,
        misfit,
        float(np.sqrt(max(misfit**2 - 1, 0) / (level**2 or 1))),
        float(np.sqrt(len(strong) * max(level**2 - 1, 0))),
        min(rows.fitted(left).error / VISIBLE, 1.0),
        noise,
    )
