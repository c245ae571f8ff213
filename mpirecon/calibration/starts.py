"""Where the search for the posterior's maximum begins. It has many local maxima."""

import numpy as np
from scipy import ndimage

from mpirecon.arrays import TINY, Array
from mpirecon.calibration.dictionary import TYPICAL
from mpirecon.calibration.samples.term import Samples
from mpirecon.context import Context
from mpirecon.errors import ScanError
from mpirecon.models.choice import particle_model
from mpirecon.physics.grid import Grid
from mpirecon.physics.particles import Tracer

BINS = {1: 100, 2: 380, 3: 900}  # that a fit uses, by the image's axes
LEAST_SNR = 30.0  # of all scans of one sample together
PROBES = 24  # positions that tell which bins hold signal
SEARCH_STEP, SEARCH_POSITIONS, SEARCH_BINS = 4e-4, 8000, 200  # T of static field; counts
BAND = 1.5  # drive frequencies, over which a chain's curve counts as constant in a search
LONGEST_DELAY = 2.0  # in 1/ω of the drive; half a period would mirror the sample and fit as well
WINDOW = 0.04  # of log(frequency), over which a first curve is averaged
FIRM, FIRM_KNOTS = 0.5, 15  # the share of the best support among that many knots


def is_strong(spectra: Array, noise: Array) -> bool:
    """Whether `spectra` (M, P, C, K) with that `noise` (P, C, K) can tell of the model."""
    power = abs(spectra / noise)[:, np.isfinite(noise)] ** 2
    return bool(np.sum(power - 1.5) >= LEAST_SNR**2)  # with room for a noise level that is off


def check_signal(spectra: Array, noise: Array) -> None:
    if not is_strong(spectra, noise):
        raise ScanError("the signal is too weak to calibrate on; use more tracer or more frames")


def fitted_bins(samples: Samples, context: Context, count: int = 0) -> Array:
    """Bool (P, K): the `count` usable ones in which particles give the most signal, or BINS.

    The choice goes by the model, since choosing by the data would favour noise.
    """
    sequence = samples.sequence
    model = particle_model(sequence, samples.channels, Tracer((TYPICAL,)), context)
    (low, high), wanted = sequence.covered, np.isfinite(samples.noise) & model.bins
    probes, power = np.random.default_rng(0).uniform(low, high, (PROBES, 3)), np.zeros(wanted.shape)
    power[wanted] = np.linalg.norm(model.point_spectra(probes, wanted, context.threads), axis=0)
    power, count = power.max(axis=1), count or BINS[len(sequence.axes)]
    bins = (power > 1e-6 * power.max()) & (power >= np.sort(power, axis=None)[-count:][0])
    check_signal(samples.spectra, np.where(bins[:, None], samples.noise, np.inf))
    return bins


def locate(samples: Samples, context: Context) -> Array:
    """The positions (M, 3) m at which typical particles match best, whatever the chain's curve.

    Each band of each channel gets a complex factor of its own, on top of a common delay.
    """
    sequence, bins = samples.sequence, fitted_bins(samples, context, SEARCH_BINS)
    model = particle_model(sequence, samples.channels, Tracer((TYPICAL,)), context)
    wanted = np.isfinite(samples.noise) & model.bins & bins[:, None]
    box = sequence.covered + np.outer([-1, 1], 0.15 * sequence.sweep)
    spacing = sequence.kernel_width(SEARCH_STEP)
    while (grid := Grid.over(box, spacing, sequence.axes)).voxels > SEARCH_POSITIONS:
        spacing = spacing * 1.05
    columns = model.columns(grid, wanted, context.threads)
    columns = (columns / abs(columns).max()).astype(np.complex64)
    _, channel, index = np.nonzero(wanted)
    harmonic = sequence.omega[index] / (2 * np.pi * sequence.drive_frequencies.max())
    data = samples.spectra[:, wanted] / samples.noise[wanted]
    # Strong bins are the ones that a wrong curve or tracer spoils, so they are compressed.
    columns, data = (a / np.sqrt(abs(a) + floor) for a, floor in ((columns, 1e-6), (data, 1)))
    turns = np.exp(1j * np.outer(harmonic, np.linspace(-LONGEST_DELAY, LONGEST_DELAY, 9)))
    advanced = (data[:, :, None] * turns).swapaxes(0, 1).reshape(len(index), -1)
    score = np.zeros((len(columns), advanced.shape[1]), np.float32)
    width = BAND * (1 if len(sequence.drive_axes) > 1 else 3)  # one tone has few bins in a band
    for own in np.unique(channel):
        for centre in np.arange(harmonic.min() + width / 2, harmonic.max() + width, width / 2):
            band = (channel == own) & (abs(harmonic - centre) < width)
            power = np.linalg.norm(columns[:, band], axis=1, keepdims=True) ** 2 + 1e-20
            score += abs(columns[:, band].conj() @ advanced[band].astype(np.complex64)) ** 2 / power
    return grid.points()[score.reshape(len(columns), len(data), -1).max(axis=2).argmax(axis=0)]


def first_curve(
    knots: Array, omega: Array, data: Array, model: Array, noise: Array, width: float = WINDOW
) -> Array:
    """The logarithm (C, N) of a smooth factor from `model` to `data`, which are (M, C, B).

    The window around each knot widens until it holds signal.
    """
    snr = np.sqrt(np.mean(abs(data / noise) ** 2, axis=0))
    weights = np.where(np.isfinite(noise), (snr**2 - 1).clip(0.01) / (1 + 0.02 * snr**2), 0)
    cross, power = np.sum(model.conj() * data, axis=0), np.sum(abs(model) ** 2, axis=0) + TINY
    ratio, curve = cross / power, []
    weights = weights * abs(cross) ** 2 / (power * np.sum(abs(data) ** 2, axis=0) + TINY)
    window = (1 + (np.log(knots[:, None] / omega) / width) ** 2) ** -2
    delays = np.linspace(-2, 2, 641) * LONGEST_DELAY / omega.min()
    for own, weight in zip(ratio, weights, strict=True):
        unit = weight * np.exp(1j * np.angle(own))
        delay = delays[abs(np.exp(1j * np.outer(delays, omega)) @ unit).argmax()]
        mean = window @ (unit * np.exp(1j * omega * delay))
        # Between two harmonics the weak bins could add a whole turn, so the phase skips them.
        is_firm = abs(mean) >= FIRM * ndimage.maximum_filter1d(abs(mean), FIRM_KNOTS)
        phase = np.interp(knots, knots[is_firm], np.unwrap(np.angle(mean[is_firm]))) - knots * delay
        level = window @ (weight * np.log(abs(own) + TINY)) / (window @ weight + TINY)
        curve.append(level + 1j * phase)
    return np.array(curve)
