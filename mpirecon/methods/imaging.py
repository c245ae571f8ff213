"""From a method's fit to the image that is delivered."""

import numpy as np

from mpirecon.arrays import Array
from mpirecon.data.findings import Findings
from mpirecon.data.image import Image
from mpirecon.data.signal import Signal
from mpirecon.errors import ScanError
from mpirecon.methods.fit import Fit
from mpirecon.physics.grid import Grid


def deliver(fit: Fit, grid: Grid, signal: Signal, iron_factor: float | None) -> Image:
    """Cropped to `grid`, in single precision and in the unit that was asked for."""

    def finish(images: Array) -> Array:
        images = images[(slice(None), *fit.grid.window(grid))] * (iron_factor or 1)
        if not (abs(images) < np.finfo(np.float32).max).all():
            raise ScanError(
                "the image overflows; check the data's scale, the gains and output.iron_factor"
            )
        return images.astype(np.float32).reshape(-1, *grid.size)

    geometry = {"size": grid.size, "fov": grid.fov, "center": grid.centre}
    resolved = {f"grid.{key}": value[list(grid.axes)].tolist() for key, value in geometry.items()}
    resolved |= {
        f"deconvolve.{key}": value
        for key, value in vars(fit.settled).items()
        if value is not None or key == "denoiser"
    }
    deviation = {} if fit.nu0_deviation is None else {"deconvolve.nu0": fit.nu0_deviation}
    return Image(
        fit.frames.map(finish, tuple(grid.size.tolist())),
        grid,
        signal.timing,
        "mol(Fe)/L" if iron_factor else f"{signal.unit} s/m^3".replace("/s s/", "/"),
        Findings(resolved, deviation),
    )
