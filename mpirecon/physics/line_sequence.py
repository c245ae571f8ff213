"""A field-free-line sequence."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpirecon.arrays import Array
from mpirecon.physics.sequence import ScanSequence

# A gradient has a field-free line where its singular value is below this share of the largest.
SINGULAR = 0.02
SIMILARITY_POWER = 16  # of the cosine between two lines, which makes those 30° apart 0.1 alike


def is_line(gradients: Array) -> Array:
    """Mark which gradients (..., 3, 3) have rank 2, and so a field-free line."""
    strengths = np.linalg.svd(gradients, compute_uv=False)
    weak = strengths <= SINGULAR * strengths[..., :1]
    return weak[..., 2] & ~weak[..., 1]


@dataclass(frozen=True, eq=False)
class LineSequence(ScanSequence):
    """A sequence whose field-free region is a line.

    gradient: (P, Y, 3, 3) T/m of rank 2, for Y equal intervals of each period.
    Stepped rotation has a patch for each angle and Y = 1. A line that never turns gives the
    tracer's projection along it, on the coordinate plane that lies most nearly across it.
    """

    @cached_property
    def directions(self) -> Array:
        """Unit vectors along the line, (P, Y, 3)."""
        return np.linalg.svd(self.gradient)[2][..., 2, :]

    @cached_property
    def turns(self) -> bool:
        return bool(abs(self.directions @ self.directions[0, 0]).min() < 1 - 1e-6)

    @cached_property
    def interval_of_sample(self) -> Array:
        """The interval, out of Y, in which each sample lies: (V,)."""
        return np.arange(self.samples) * self.gradient.shape[1] // self.samples

    @cached_property
    def positions(self) -> Array:
        """The line's point nearest to the origin, or on the projection's plane: (P, V, 3) m."""
        unseen = not self.turns and np.arange(3) == abs(self.directions[0, 0]).argmax()
        inverse = np.linalg.pinv(np.where(unseen, 0, self.gradient), SINGULAR)
        return -np.einsum("pvij,pvj->pvi", inverse[:, self.interval_of_sample], self.field)

    @cached_property
    def patch_boxes(self) -> Array:
        """Lower and upper corners (P, 2, 3) m; for a line that turns, around its swept disc."""
        boxes = np.stack([self.positions.min(axis=1), self.positions.max(axis=1)], axis=1)
        if self.turns:
            plane = abs(self.directions).max(axis=(0, 1)) > SINGULAR
            radius = np.linalg.norm(self.positions[..., plane], axis=-1).max()
            boxes[..., plane] = [[-radius], [radius]]
        return boxes

    def spread_out(self, patches: Array, count: int) -> Array:
        """Pick `count` of `patches` by farthest-point sampling of the angles; ties go in order."""
        directions, nearness = self.directions[patches, 0], np.zeros(len(patches))
        chosen: list[int] = []
        for _ in range(min(count, len(patches))):
            nearness[chosen] = np.inf
            chosen.append(int(np.argmax(nearness <= nearness.min() + 1e-4)))
            nearness += (directions @ directions[chosen[-1]]) ** SIMILARITY_POWER
        return patches[chosen]

    def kernel_width(self, saturation_field: float) -> Array:
        return np.full(3, saturation_field / np.linalg.norm(self.gradient[0, 0], 2))

    def gradient_of(self, patch: int) -> Array:
        return self.gradient[patch]

    def selection_field(self, points: Array, patch: int) -> tuple[Array, Array]:
        return (self.gradient[patch] @ points.T).transpose(2, 0, 1), self.interval_of_sample
