"""Making the picture agree with the measurement.

A picture is regularised for its brightest object, so it blurs or erases a faint source and turns
noise into a haze. Each detected source therefore gets its measured amount: in the picture's shape
as far as that can be trusted, and otherwise in the scene's. Without tracer it is 0.
"""

from dataclasses import replace

import numpy as np

from mpirecon.arrays import Array
from mpirecon.data.frames import Frames
from mpirecon.measuring.condensing import Condensed
from mpirecon.measuring.scene import smoothed
from mpirecon.methods.fit import Fit, Pictures
from mpirecon.numerics.operator import along_axes
from mpirecon.numerics.resampling import spreading
from mpirecon.numerics.splitting import positive_part
from mpirecon.physics.grid import Grid

BLOB = 0.55  # cells: the standard deviation with which one is drawn, so that an even layer is even
SHAPE_SNR = 50.0  # of a source's own signal, at which the picture's shape of it counts half
MISMATCH = 0.2  # of the two amounts, as difference over sum: there too it counts half
OUTSKIRTS = 0.03  # of a source's height in the smoothed scene: below it, a picture shows haze
DRAWS = 24  # of an image's error, for programs that sum its voxels


class Agreement:
    """Images are flat, (F, T · voxels) on `grid`.

    shown: the part of it that is delivered. units: (T,), the amount of a unit moment.
    """

    def __init__(self, condensed: Condensed, grid: Grid, shown: Grid, units: Array) -> None:
        self.estimator, self.project, self.sources = condensed
        scan = self.estimator.scan
        self._densities = (1 / (units * grid.voxel_volume)).repeat(scan.lattice.voxels)
        self._drawing = [spreading(scan.lattice, grid, axis, BLOB) for axis in grid.axes]
        parts = self.sources * scan.scene
        self._snr = np.linalg.norm(parts @ scan.response, axis=1) / parts.sum(axis=1)
        # Each voxel's share in the empty rest, and in each source.
        heights = self.sources * smoothed(scan.scene, scan.shape)
        inside = heights > OUTSKIRTS * heights.max(axis=1, keepdims=True)
        members = self._drawn(np.vstack([~inside.any(axis=0), inside]).astype(np.float32))
        self._members = members / members.sum(axis=0).clip(1e-30)
        is_shown = (abs(grid.points() - shown.centre) <= shown.fov / 2).all(axis=1)
        self._zones = np.vstack(
            [self._members[0] * np.tile(is_shown, len(units)), self._members[1:]]
        )
        self._sums = self.sources.T.astype(np.float32)

    def applied(self, fit: Fit, spectra: Frames, is_trusted: bool, threads: int) -> Fit:
        """`fit` with the images of the `spectra`, their data, and draws of their error.

        is_trusted: False for a model that does not suit the scan, whose scene must shape nothing.
        """
        scan, shape, pictures = self.estimator.scan, fit.reference.shape, fit.pictures
        assert pictures

        def fitted(part: Array) -> Array:
            data = self.project(part)
            if is_trusted and fit.settled.debias:
                images = self._agreeing(part, data, pictures, not fit.settled.positivity)
            else:
                images = pictures.fit(part, None).reshape(len(part), -1)
            return np.hstack([images * pictures.unit, data])

        frames = pictures.mapped(fitted, spectra, fit.reference.size + len(scan.noise), threads)
        images, data = frames.split(len(scan.noise))
        errors = np.outer((-1.0) ** np.arange(DRAWS), scan.scale_deviation * scan.scene)
        errors += self.estimator.error_draws(DRAWS)
        return replace(
            fit,
            frames=images.map(lambda chunk: chunk.reshape(-1, *shape), shape),
            condensed=replace(scan, data=data),
            noise_samples=self._drawn(errors * self._densities).reshape(-1, *shape),
        )

    def _agreeing(self, spectra: Array, data: Array, pictures: Pictures, is_signed: bool) -> Array:
        """In the unit of the `pictures`. If those are signed, it is linear in `data` (F, R)."""
        amounts = self.estimator.amounts(data)
        values = (amounts * (self._densities / pictures.unit)).astype(np.float32)
        images = pictures.fit(spectra, guess := self._drawn(values)).reshape(len(data), -1)
        members, wanted = self._members[1:], values @ self._sums
        if is_signed:
            excess = images @ self._zones.T - np.c_[np.zeros(len(data)), wanted]
            return images - _ratio(excess, self._zones.sum(axis=1)) @ self._zones
        shapes, own, wanted = positive_part(guess), images @ members.T, wanted.clip(0)
        clarity = 1 - 1 / (1 + (amounts @ self._sums * (self._snr / SHAPE_SNR)) ** 4)
        trust = clarity / (1 + (_ratio(own - wanted, own + wanted) / MISMATCH) ** 4)
        # A picture's excess is haze, so it is taken off the bottom and not in proportion.
        haze = _ratio((own - wanted).clip(0), (images > 0).astype(np.float32) @ members.T)
        images = positive_part(images - haze @ members)
        own = images @ members.T
        kept = np.c_[np.zeros(len(data)), _ratio(trust * wanted, own)].astype(np.float32)
        added = _ratio((1 - trust) * wanted, shapes @ members.T)
        is_beyond_scene = self.estimator.surprises(data) > self.estimator.threshold
        kept[is_beyond_scene], added[is_beyond_scene] = 1, 0
        return images * (kept @ self._members) + shapes * (added @ members)

    def _drawn(self, values: Array) -> Array:
        """From (F, cells) to (F, T · voxels), with the same sums."""
        cells = values.reshape(-1, *self.estimator.scan.lattice.shape)
        return along_axes(self._drawing, cells).reshape(len(values), -1)


def _ratio(top: Array, bottom: Array) -> Array:
    return np.divide(top, bottom, out=np.zeros(top.shape), where=bottom > 1e-20).astype(np.float32)
