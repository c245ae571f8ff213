"""Field-free-line scans by the independent scanner of `reference`."""

import numpy as np

from tests import reference

STRENGTH, AMPLITUDES, DIVIDERS = 1.0, (12e-3, 6e-3), (48, 42)
POINTS = np.array([[6e-3, -3e-3, 2e-3], [-4e-3, 1e-3, -3e-3]])


def gradient(angle):
    """The line runs at right angles to (cos, sin, 0)."""
    across = [np.cos(angle), np.sin(angle), 0]
    return STRENGTH * (np.outer(across, across) - np.diag([0, 0, 1]))


def scan_values(angles, points=POINTS, volume=True, gains=(1, 1, 1), frames=1, snr=300):
    """A period for each angle, as the datasets of an MDF. τ is 1 µs."""
    samples = np.lcm(*DIVIDERS) if volume else DIVIDERS[0]
    dividers = np.array(DIVIDERS)[[0, 0, 1]]
    strengths = np.array([[np.cos(a), np.sin(a), volume] for a in angles])
    strengths *= np.array(AMPLITUDES)[[0, 0, 1]]
    waves = np.cos(2 * np.pi * np.arange(samples)[:, None] / dividers)
    spectra = [
        reference.coil_spectrum(points, reference.AMOUNTS, waves * s, 1e-6, gradient=gradient(a))
        for a, s in zip(angles, strengths, strict=True)
    ]
    signal = np.fft.irfft(spectra) * np.array(gains)[:, None]
    data = np.random.default_rng(0).normal(0, signal.std() / snr, (frames + 6, *signal.shape))
    data[:frames] += signal * np.arange(1, frames + 1)[:, None, None, None]
    return reference.scan_values() | {
        "scanner/topology": "FFL",
        "acquisition/numFrames": len(data),
        "acquisition/numPeriodsPerFrame": len(angles),
        "acquisition/gradient": np.array([[gradient(angle)] for angle in angles]),
        "acquisition/offsetField": np.zeros((len(angles), 1, 3)),
        "acquisition/drivefield/cycle": samples * reference.STEP,
        "acquisition/drivefield/divider": dividers[:, None],
        "acquisition/drivefield/strength": abs(strengths)[..., None],
        "acquisition/drivefield/phase": np.where(strengths < 0, -np.pi, np.pi)[..., None] / 2,
        "acquisition/receiver/numSamplingPoints": samples,
        "acquisition/receiver/transferFunction": None,
        "measurement/data": data,
        "measurement/isBackgroundFrame": np.int8([0] * frames + [1] * 6),
    }
