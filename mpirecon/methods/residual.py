"""How much of a scan its image leaves unexplained."""

from dataclasses import dataclass

import numpy as np

from mpirecon.arrays import Array
from mpirecon.data.signal import Signal
from mpirecon.estimation.model_choice import ModelChoice
from mpirecon.methods.fit import Fit

STRONG_ROWS = 400  # for each patch, up to four; the noise of the others would drown any misfit
CLEAR = 4.0  # times the noise: a bin that certainly holds signal


@dataclass(frozen=True, eq=False)
class Residual:
    """fitted: the spectrum (P, C, K) that the image of the signal's reference would give.

    In the strongest bins, misfit is the residual over the noise, unexplained its share of the
    signal beyond the noise, and snr the signal's norm over the noise of one bin.
    """

    fitted: Array
    misfit: float
    unexplained: float
    snr: float


def residual_of(signal: Signal, choice: ModelChoice, fit: Fit) -> Residual:
    """The noise of a system matrix is known beforehand, and counts with the scan's."""
    model, noise = choice.model, choice.noise if choice.origin == "matrix" else signal.noise
    fitted, used = model.spectrum(fit.reference, fit.grid) * signal.kept, signal.kept & model.bins
    data, predicted = (spectrum[used] / noise[used] for spectrum in (signal.reference, fitted))
    size = np.maximum(abs(predicted), abs(data) * (abs(data) > CLEAR))
    strong = np.argsort(-size)[: STRONG_ROWS * min(signal.sequence.patches, 4)]
    left, power = (float(np.sum(abs(rows[strong]) ** 2)) for rows in (data - predicted, data))
    unexplained = np.sqrt(max(left - len(strong), 0) / max(power, 1e-300))
    snr = np.sqrt(max(power - len(strong), 0))
    return Residual(fitted, float(np.sqrt(left / len(strong))), float(unexplained), float(snr))
