"""Extrapolating a system matrix beyond its last plane, for scans of stacked planes.

Away from the scanned plane the tracer saturates, and every row fades as a power of the field. So a
row is a short sum of such curves, whose weights follow from the outer measured planes.
"""

import itertools
from dataclasses import replace

import numpy as np

from mpirecon.arrays import Array
from mpirecon.context import Context, log
from mpirecon.data.measured_rows import MeasuredPatch, MeasuredRows
from mpirecon.physics.sequence import AXIS_NAMES, ScanSequence

POWERS = (3, 4, 5, 6)  # of the field, by which the low mixing products fade
KNEES = (4e-3, 8e-3, 16e-3, 24e-3)  # T across the plane, below which a row is level
MIN_PLANES = 3  # measured on one side of the scanned plane; fewer cannot fix a decay
MIN_FIELD = 8e-3  # T at the last plane; in a weaker field, the rows have not begun to fade
OUTER_SHARE = 0.3  # of that field; planes in a weaker one say little about the decay
MARGIN = 0.05  # of the stack's height, for the padding of the image
MIN_NOISE_SHARE = 1e-6  # of a row's power; keeps the fit regular for a noiseless matrix


def continued(rows: MeasuredRows, sequence: ScanSequence, context: Context) -> MeasuredRows:
    """Add extrapolated planes until each patch's rows reach all other planes of the stack."""
    if sequence.gradient.ndim != 2:
        return rows
    for axis, side in itertools.product(np.flatnonzero(sequence.plane_distance), (-1, 1)):
        nodes, planes = rows.coordinates[axis][::side], sequence.patch_boxes[:, 0, axis]
        own = planes - rows.shifts[:, axis]  # where each patch's plane was in the calibration
        reach = (side * planes).max() + MARGIN * np.ptp(planes)
        farthest = (reach - side * rows.shifts[:, axis]).max()
        step = abs(nodes[-1] - nodes[-2]) if len(nodes) > 1 else sequence.plane_distance[axis]
        if (count := round((farthest - side * nodes[-1]) / step)) < 1:
            continue
        added = nodes[-1] + side * step * np.arange(1, count + 1)
        slope = side * np.linalg.norm(sequence.gradient[:, axis])
        known, wanted = ((coordinates - own[:, None]) * slope for coordinates in (nodes, added))
        if known[:, -1].min() < MIN_FIELD or _is_outer(known).sum(axis=1).min() < MIN_PLANES:
            context.warn(
                f"{rows.name} covers too few planes along {AXIS_NAMES[axis]} to model the signal "
                "from outside each scanned plane, so amounts may read too high. Use a deeper "
                "calibration, or give it to 'mpirecon calibrate' and use --tracer."
            )
            continue
        log.info(
            "The system matrix %s is extrapolated to %s = %.3g mm for the outer planes.",
            rows.name,
            AXIS_NAMES[axis],
            added[-1] * 1e3,
        )
        shape, done = tuple(map(len, rows.coordinates)), dict[int, MeasuredPatch]()
        for index, patch in enumerate(rows.patches):
            if id(patch) not in done:
                layers = np.moveaxis(patch.values.reshape(*shape, -1), axis, 0)[::side]
                more = _extrapolated(layers, patch.noise, known[index], wanted[index])
                parts = [np.moveaxis(part[::side], 0, axis) for part in (layers, more)][::side]
                values = np.concatenate(parts, axis).reshape(-1, len(patch.noise))
                done[id(patch)] = replace(patch, values=values)
        coordinates = (
            *rows.coordinates[:axis],
            np.r_[nodes, added][::side],
            *rows.coordinates[axis + 1 :],
        )
        rows = replace(
            rows, coordinates=coordinates, patches=tuple(done[id(p)] for p in rows.patches)
        )
    return rows


def _is_outer(fields: Array) -> Array:
    return fields >= OUTER_SHARE * fields[..., -1:]


def _extrapolated(layers: Array, noise: Array, known: Array, wanted: Array) -> Array:
    """Predict the rows (W, ..., R) at the fields `wanted` (W,) T, as a Gaussian process's mean.

    layers: (L, ..., R) at the rising fields `known` (L,). noise: (R,).
    """
    outer = _is_outer(known)
    count, fields = outer.sum(), np.r_[known[outer], wanted]
    curves = np.array(
        [
            fields**odd / np.hypot(fields, knee) ** (power + odd)
            for power, knee, odd in itertools.product(POWERS, KNEES, (0, 1))
        ]
    )
    curves /= np.linalg.norm(curves[:, :count], axis=1, keepdims=True)
    covariance = curves.T @ curves[:, :count] / len(curves)
    variances, modes = np.linalg.eigh(covariance[:count])
    parts = np.tensordot(modes.T, layers[outer], 1)
    power = np.mean(np.sum(abs(parts) ** 2, axis=0).reshape(-1, len(noise)), axis=0)
    damping = np.maximum(noise**2 / np.maximum(power, 1e-300), MIN_NOISE_SHARE)
    parts /= variances[:, None, None, None] + damping
    return np.tensordot((covariance[count:] @ modes).astype("f4"), parts.astype(np.complex64), 1)
