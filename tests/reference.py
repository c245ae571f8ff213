"""A scanner written from the MDF specification and Langevin's formula, sharing no product code."""

from pathlib import Path

import h5py
import numpy as np

STEP = 4e-7
SAMPLES = 1632
GRADIENT = np.diag([-1.0, -1.0, 2.0])
H_SAT = 1.380649e-23 * 293 / (4.74e5 * np.pi / 6 * 20e-9**3)
OMEGA = 2 * np.pi * np.fft.rfftfreq(SAMPLES, STEP)
POINTS = np.array([[5e-3, -3e-3, 0], [-4e-3, 6e-3, 0]])
AMOUNTS = np.array([1.0, 0.4])


def drive_field(dividers=(102, 96), phase=np.pi / 2, samples=SAMPLES):
    """(samples, 3) tesla."""
    field = np.zeros((samples, 3))
    angles = 2 * np.pi * np.arange(samples)[:, None] / np.array(dividers) + phase
    field[:, : len(dividers)] = 12e-3 * np.sin(angles)
    return field


def total_moment(points, amounts, field, gradient=GRADIENT, h_sat=H_SAT):
    """(samples, 3), summed point by point."""
    total = np.zeros_like(field)
    for point, amount in zip(points, amounts, strict=True):
        local = gradient @ point + field
        size = np.maximum(np.linalg.norm(local, axis=1, keepdims=True), 1e-7)
        total += amount * (1 / np.tanh(size / h_sat) - h_sat / size) * local / size
    return total


def coil_spectrum(points=POINTS, amounts=AMOUNTS, field=None, tau=0.0, **model):
    """(3, bins), an unscaled rfft."""
    field = drive_field() if field is None else field
    omega = 2 * np.pi * np.fft.rfftfreq(len(field), STEP)
    moment = np.fft.rfft(total_moment(points, amounts, field, **model).T)
    return moment * 1j * omega / (1 + 1j * omega * tau)


def transfer_function(omega=OMEGA):
    return np.array([2 / (1 + 1j * omega * lag) for lag in (3e-6, 1e-6, 2e-6)])


def scan_values(spectrum=None, frames=3, empty=5, snr=300, seed=0, chain=None):
    """The datasets of a 2D scan with a transfer function, feed-through and noise, by path."""
    spectrum = coil_spectrum(tau=2e-6) if spectrum is None else spectrum
    rng, level = np.random.default_rng(seed), np.fft.irfft(coil_spectrum()).std()
    spectra = np.fft.rfft(level / snr * rng.normal(size=(frames + empty, 1, 3, SAMPLES)))
    spectra[..., [16, 17, 32, 34, 48, 51]] += 500 * level
    spectra[:frames] += spectrum
    spectra *= transfer_function() * (1 if chain is None else chain)
    texts = ["study/name", "study/description", "experiment/name", "experiment/description"]
    texts += ["experiment/subject", "scanner/facility", "scanner/manufacturer", "scanner/name"]
    flags = ["BackgroundCorrected", "FastFrameAxis", "FourierTransformed", "FramePermutation"]
    flags += ["FrequencySelection", "SparsityTransformed", "TransferFunctionCorrected"]
    return {
        **dict.fromkeys([*texts, "scanner/operator"], "test"),
        **{f"measurement/is{flag}": np.int8(0) for flag in flags},
        "version": "2.1.0",
        "uuid": "5b0f0c0e-8f5c-4d57-9d53-0a3c6f1e2b10",
        "time": "2024-01-31T12:00:00.123",
        "scanner/topology": "FFP",
        "experiment/isSimulation": np.int8(1),
        "acquisition/startTime": "2024-01-31T12:00:00.123",
        "acquisition/numAverages": 1,
        "acquisition/numFrames": frames + empty,
        "acquisition/numPeriodsPerFrame": 1,
        "acquisition/gradient": GRADIENT[None, None],
        "acquisition/offsetField": np.zeros((1, 1, 3)),
        "acquisition/drivefield/numChannels": 3,
        "acquisition/drivefield/baseFrequency": 2.5e6,
        "acquisition/drivefield/cycle": SAMPLES * STEP,
        "acquisition/drivefield/divider": np.array([[102], [96], [99]]),
        "acquisition/drivefield/strength": np.array([[[12e-3], [12e-3], [0]]]),
        "acquisition/drivefield/phase": np.full((1, 3, 1), np.pi / 2),
        "acquisition/drivefield/waveform": np.full((3, 1), b"sine"),
        "acquisition/receiver/numChannels": 3,
        "acquisition/receiver/numSamplingPoints": SAMPLES,
        "acquisition/receiver/bandwidth": 1.25e6,
        "acquisition/receiver/unit": "V",
        "acquisition/receiver/transferFunction": transfer_function(),
        "measurement/data": np.fft.irfft(spectra),
        "measurement/isBackgroundFrame": np.int8([0] * frames + [1] * empty),
    }


def write(path, values):
    """Datasets whose value is None are left out."""
    with h5py.File(path, "w") as file:
        for name, value in values.items():
            if value is not None:
                file[name] = value
    return Path(path)


def centroid(result, frame=0):
    """Of the voxels above half the peak, in metres."""
    volume = result.data[frame]
    weights = volume * (volume > volume.max() / 2)
    index = (np.indices(volume.shape) * weights).sum(axis=(1, 2, 3)) / weights.sum()
    return result.center + ((index + 0.5) / volume.shape - 0.5) * result.fov


def relative_error(value, expected):
    return np.linalg.norm(value - expected) / np.linalg.norm(expected)
