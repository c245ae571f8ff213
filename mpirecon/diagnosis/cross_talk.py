"""How well a scan tells its tracers apart."""

from dataclasses import replace

import numpy as np

from mpirecon.arrays import Array
from mpirecon.calibration.model_choice import ModelChoice
from mpirecon.config.reconstruction import Deconvolve
from mpirecon.context import Context
from mpirecon.data.frames import Frames
from mpirecon.data.signal import Signal
from mpirecon.methods.fit import Fit
from mpirecon.methods.signal_fit import fit_signal


def cross_talk(signal: Signal, choice: ModelChoice, fit: Fit, context: Context) -> Array:
    """(T, T): of tracer n alone, the share of the amount that appears in image m.

    Each tracer in turn is given the shape of them all, and is fitted with noise but no denoiser.
    """
    model, count = choice.model, len(choice.model.names)
    shape = fit.reference.clip(0).sum(axis=0)
    alone = [model.spectrum(np.multiply.outer(unit, shape), fit.grid) for unit in np.eye(count)]
    draws = np.random.default_rng(0).normal(0, 0.5**0.5, (count, *signal.noise.shape, 2))
    noise = draws.view(complex)[..., 0] * np.where(np.isfinite(choice.noise), choice.noise, 0)
    simulated = replace(signal, spectra=Frames.of(np.array(alone) * signal.kept + noise))
    settings = Deconvolve(denoiser=None)
    quiet = Context(context.threads, cache=context.cache)
    images = fit_signal(
        simulated, model, choice.noise, fit.grid, settings, None, quiet
    ).frames.all()
    amounts = images.reshape(count, count, -1).sum(axis=-1, dtype=float)
    return amounts / np.maximum(amounts.sum(axis=1, keepdims=True), 1e-300)
