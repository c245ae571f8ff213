"""The amount of tracer in a region, with its uncertainty."""

from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from mpirecon.arrays import Array

LIMIT = 3.3  # standard deviations: the detection limit of the guideline ICH Q2


@dataclass(frozen=True, eq=False)
class Amount:
    """Of one region, in the image's unit times litres.

    curve: (F,). scatter: (F,), the standard deviation that a blank would have in its place, or None
    if that is not known. mean_scatter: likewise, of its mean.
    scale, shape: relative standard deviations, from the image's scale and the source's own shape.
    has_limit: False if `scatter` is that of a denoised picture, which says nothing of a blank.
    """

    curve: Array
    scatter: Array | None = None
    mean_scatter: float = 0.0
    scale: float = 0.0
    shape: float = 0.0
    has_limit: bool = True

    def times(self, factor: float, scale: float | None = None) -> "Amount":
        """In another unit, and perhaps with another error of the scale."""
        return replace(
            self,
            curve=self.curve * factor,
            scatter=None if self.scatter is None else self.scatter * factor,
            mean_scatter=self.mean_scatter * factor,
            scale=self.scale if scale is None else scale,
        )

    @property
    def value(self) -> float:
        return float(self.curve.mean())

    @property
    def deviations(self) -> Array | None:
        if self.scatter is None:
            return abs(self.scale * self.curve) if self.scale else None
        return np.hypot(self.scatter, np.hypot(self.scale, self.shape) * self.curve)

    @property
    def deviation(self) -> float | None:
        """Of one frame's amount; in a series, the root mean square."""
        return None if self.deviations is None else _rms(self.deviations)

    @property
    def detection_limit(self) -> float | None:
        return None if self.scatter is None or not self.has_limit else LIMIT * _rms(self.scatter)

    def exceeds(self, deviations: float = LIMIT) -> bool | None:
        """Whether the mean does, or one frame by as much as is just as unlikely among them all."""
        if self.scatter is None or not self.has_limit:
            return None
        in_any = -NormalDist().inv_cdf(NormalDist().cdf(-deviations) / len(self.curve))
        is_clear = (self.curve > in_any * self.scatter).any()
        return bool(is_clear or self.value > deviations * self.mean_scatter)


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))
