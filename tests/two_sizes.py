"""Scans of a tracer with two sizes of core, from the independent scanner."""

import numpy as np

from tests import reference

KINDS = ((0.6, 12e-9, 0.0), (0.4, 22e-9, 2e-6))
"""Share, diameter and τ."""
OTHER_KINDS = ((1.0, 18e-9, 6e-6),)
PLACE = np.array([5e-3, -4e-3, 0])
CHAIN = np.array([[1], [-0.7], [1]]) * np.exp(1j * (0.5 - reference.OMEGA * 1.2e-6))


def spectrum(points, amounts, kinds=KINDS, **scanner):
    return sum(
        share
        * reference.coil_spectrum(
            points, amounts, tau=tau, h_sat=reference.H_SAT * (20e-9 / size) ** 3, **scanner
        )
        for share, size, tau in kinds
    )


def box(centre, size, steps=(4, 4, 1)):
    """Points and amounts of a box that holds an amount of 1."""
    along = [((np.arange(n) + 0.5) / n - 0.5) * s for n, s in zip(steps, size, strict=True)]
    points = centre + np.stack(np.meshgrid(*along, indexing="ij"), axis=-1).reshape(-1, 3)
    return points, np.full(len(points), 1 / len(points))


def letter():
    """An L of 2 mm strokes, with an amount of 2."""
    stem = box(np.array([-4e-3, 1e-3, 0]), (2e-3, 12e-3, 0), (4, 24, 1))[0]
    foot = box(np.array([1e-3, -4e-3, 0]), (8e-3, 2e-3, 0), (16, 4, 1))[0]
    return np.vstack([stem, foot]), np.full(160, 2 / 160)


def write(path, source, kinds=KINDS, snr=100, changes=None, **scanner):
    values = reference.scan_values(spectrum(*source, kinds, **scanner), snr=snr, chain=CHAIN)
    return reference.write(path, values | (changes or {}))


def write_point(path, place=PLACE, **options):
    return write(path, box(place, (2e-3, 2e-3, 0)), **options)


def write_matrix(path, kinds=KINDS, changes=None):
    """The 2 mm sample at 14 × 14 places, x fastest, and 6 empty frames."""
    along = (np.arange(14) - 6.5) * 2e-3
    places = [np.array([x, y, 0]) for y in along for x in along]
    spectra = [spectrum(*box(place, (2e-3, 2e-3, 0), (2, 2, 1)), kinds) for place in places]
    values = reference.scan_values(np.array(spectra)[:, None], 196, 6, 1000, 1, CHAIN)
    values |= {
        "calibration/size": [14, 14, 1],
        "calibration/fieldOfView": [28e-3, 28e-3, 1e-3],
        "calibration/fieldOfViewCenter": np.zeros(3),
        "calibration/deltaSampleSize": [2e-3, 2e-3, 1e-3],
        "calibration/order": "xyz",
        "calibration/method": "robot",
    }
    return reference.write(path, values | (changes or {}))


def likeness(result, source, tracer=None):
    """The correlation of an image with the points of `source`, binned on its grid."""
    volume = result.data[0] if tracer is None else result.data[0, ..., tracer]
    edges = np.transpose([result.center - result.fov / 2, result.center + result.fov / 2])
    points = (source[0][:, None] + box(np.zeros(3), (5e-4, 5e-4, 0))[0]).reshape(-1, 3)
    truth = np.histogramdd(points, volume.shape, edges, weights=source[1].repeat(16))[0]
    return np.vdot(volume, truth) / np.linalg.norm(volume) / np.linalg.norm(truth)


def amount(result):
    """Of each tracer, as moment."""
    return result.data[0].sum(axis=(0, 1, 2), dtype=float) * np.prod(
        result.fov / result.data.shape[1:4]
    )
