"""Series, patches and a magnet for the independent scanner."""

import numpy as np

from tests import reference
from tests.conftest import KNOWN
from tests.preprocess.screened import DATA

FRAME = reference.SAMPLES * reference.STEP
SMALL = KNOWN | {"grid.size": 16, "deconvolve.denoiser": "tv", "deconvolve.iterations": 30}


def series(spectra, empty=12, snr=100, seed=0, stray=0):
    """A frame for each of the coil's `spectra` (F, 3, K), then the empty ones. All get `stray`."""
    values = reference.scan_values(0, len(spectra), empty, snr, seed)
    padded = np.pad(spectra, [(0, empty), (0, 0), (0, 0)]) + stray
    values[DATA] += np.fft.irfft(padded * reference.transfer_function())[:, None]
    return values


def magnet(points):
    """The field (N, 3) T of a potential with a harmonic term of fourth degree, by hand."""
    x, y, z = points.T
    across, along = 12 * (x**2 + y**2) - 48 * z**2, 32 * z**2 - 48 * (x**2 + y**2)
    return points @ reference.GRADIENT + 3 * np.stack([x * across, y * across, z * along], axis=1)


def probe(count=36, radius=0.04):
    """Positions (N, 3) m on a sphere."""
    directions = np.random.default_rng(1).normal(size=(count, 3))
    return radius * directions / np.linalg.norm(directions, axis=1, keepdims=True)


def write_readings(path, positions, fields):
    np.savetxt(path, np.hstack([positions, fields]), delimiter=",")
    return path


def patches(centres, factors, points, amounts, field=None, snr=300, seed=0):
    """Each patch has its factor on the selection field, which is linear unless `field` is given."""
    static = points @ reference.GRADIENT if field is None else field(points)
    offsets = [-f * reference.GRADIENT @ (*c, 0) for c, f in zip(centres, factors, strict=True)]
    parts, unfiltered = [], 1 / reference.transfer_function()
    for number, (offset, factor) in enumerate(zip(offsets, factors, strict=True)):
        drive = reference.drive_field() + offset
        spectrum = reference.coil_spectrum(
            factor * static, amounts, drive, 2e-6, gradient=np.eye(3)
        )
        parts.append(reference.scan_values(spectrum, 3, 3, snr, seed + number, unfiltered))
    drive = "acquisition/drivefield/"
    return parts[0] | {
        DATA: np.concatenate([part[DATA] for part in parts], axis=1),
        "acquisition/receiver/transferFunction": None,
        "acquisition/numPeriodsPerFrame": len(parts),
        "acquisition/gradient": np.multiply.outer(factors, reference.GRADIENT)[:, None],
        "acquisition/offsetField": np.array(offsets)[:, None],
        **{drive + k: parts[0][drive + k].repeat(len(parts), 0) for k in ("strength", "phase")},
    }
