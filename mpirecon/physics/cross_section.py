"""A stepped field-free line as a field-free point that scans a projection at each angle."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpirecon.arrays import Array
from mpirecon.physics.line_sequence import SINGULAR, LineSequence
from mpirecon.physics.sequence import ScanSequence

TOLERANCE = 4e-3  # of the gradient, and of the line's direction: values rounded to three digits
ACROSS, ALONG, PIVOT = range(3)
"""The axes of a patch's own frame: across the line, along it, and that about which it turns."""


@dataclass(frozen=True, eq=False)
class CrossSection(ScanSequence):
    """The sequence with each patch in its own frame, where nothing varies ALONG the line."""

    @cached_property
    def positions(self) -> Array:
        return -self.field @ np.linalg.pinv(self.gradient, SINGULAR).T * [1, 0, 1]

    def kernel_width(self, saturation_field: float) -> Array:
        strengths = np.linalg.norm(self.gradient, axis=0)
        return saturation_field / strengths[[ACROSS, ACROSS, PIVOT]]

    def of_patches(self, patches: Array) -> "CrossSection":
        fields = self.field[patches], self.field_rate[patches]
        return CrossSection(self.gradient, *fields, self.step, self.drive_frequencies)


@dataclass(frozen=True, eq=False)
class Views:
    """The frames of a stepped line's patches, and the sequence as seen in them.

    frames: (P, 3, 3) rotations from the scanner's axes to each patch's own.
    pivot: the scanner's axis about which the line turns.
    """

    frames: Array
    pivot: int
    section: CrossSection


def views_of(sequence: ScanSequence) -> Views | None:
    """Find the patches' frames; None unless one line turns in steps about a scanner axis."""
    if not isinstance(sequence, LineSequence) or sequence.gradient.shape[1] > 1:
        return None
    upright = np.flatnonzero(abs(sequence.directions).max(axis=(0, 1)) < TOLERANCE)
    if not upright.size:
        return None
    frames = _frames(sequence, pivot := int(upright[-1]))
    gradients = frames @ sequence.gradient[:, 0] @ frames.mT
    gradient = gradients.mean(axis=0) * [1, 0, 1]
    gradient[abs(gradient) < 1e-9] = 0
    if abs(gradients - gradient).max() > TOLERANCE * abs(gradient).max():
        return None
    field, rate = sequence.field @ frames.mT, sequence.field_rate @ frames.mT
    if abs(field[..., ALONG]).max() < TOLERANCE * sequence.amplitude:
        field[..., ALONG] = rate[..., ALONG] = 0
    section = CrossSection(gradient, field, rate, sequence.step, sequence.drive_frequencies)
    needed = {ACROSS if axis != pivot else PIVOT for axis in sequence.axes}
    return Views(frames, pivot, section) if needed == set(section.axes) else None


def _frames(sequence: LineSequence, pivot: int) -> Array:
    """Compute the rotations (P, 3, 3) into each patch's frame.

    A line's direction is known only up to its sign. That is chosen so that the drive across the
    line matches the first patch's, or without such a drive so that it follows the line before.
    """
    up = np.eye(3)[pivot]
    across = np.cross(sequence.directions[:, 0], up)
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    across[1:] *= np.cumprod(np.where(np.vecdot(across[1:], across[:-1]) < 0, -1, 1))[:, None]
    across *= np.sign(across[0, abs(across[0]).argmax()])
    drives = np.einsum("pvi,pi->pv", sequence.field_rate, across)
    across[drives @ drives[0] < 0] *= -1
    return np.stack([across, np.cross(up, across), np.broadcast_to(up, across.shape)], axis=1)
