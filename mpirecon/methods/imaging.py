"""Crop, resample and scale a method's fit to the output image."""

import numpy as np

from mpirecon.arrays import Array
from mpirecon.calibration.model_choice import ModelChoice
from mpirecon.data.findings import Findings
from mpirecon.data.image import Image
from mpirecon.data.signal import Signal
from mpirecon.errors import ScanError
from mpirecon.methods.fit import Fit
from mpirecon.numerics.resampling import transferred
from mpirecon.physics.grid import Grid


def deliver(fit: Fit, grid: Grid, signal: Signal, choice: ModelChoice, iron: float | None) -> Image:
    """The fit on `grid`, in single precision, and 0 outside the model's region.

    It is in mol(Fe)/L if `iron` or the tracers' own factors are known.
    """
    model, factors = choice.model, iron or choice.iron_factors
    points = grid.points().reshape(*grid.size, 3)
    known = np.isclose(points, points.clip(*model.region)).all(axis=-1)
    scale = known[..., None] * np.array(factors or 1.0)
    shape = (*grid.size.tolist(), *[len(model.names)] * (len(model.names) > 1))

    def finish(images: Array) -> Array:
        images = transferred(images.reshape(-1, *fit.grid.shape), fit.grid, grid)
        images = np.moveaxis(images.reshape(-1, len(model.names), *grid.size), 1, -1)
        with np.errstate(over="ignore"):
            images = np.multiply(images, scale, out=np.empty(images.shape, np.float32))
        if not np.isfinite(images).all():
            raise ScanError(
                "the image overflows; check the data's scale, the gains and output.iron_factor"
            )
        return images.reshape(-1, *shape)

    geometry = {"size": grid.size, "fov": grid.fov, "center": grid.centre}
    resolved = {f"grid.{key}": value[list(grid.axes)].tolist() for key, value in geometry.items()}
    resolved |= {
        f"deconvolve.{k}": value for k, value in vars(fit.settled).items() if value != "auto"
    }
    deviation = {} if fit.nu0_deviation is None else {"deconvolve.nu0": fit.nu0_deviation}
    return Image(
        fit.frames.map(finish, shape),
        grid,
        signal.timing,
        "mol(Fe)/L" if factors else f"{choice.moment}/m^3",
        choice.findings | Findings(resolved, deviation),
        model.names,
        noise_samples=None if fit.noise_samples is None else finish(fit.noise_samples),
        condensed=fit.condensed,
    )
