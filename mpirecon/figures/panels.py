"""One plane in colours. Every picture of an image is made of such panels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpirecon.arrays import Array
from mpirecon.data.anatomy import Anatomy
from mpirecon.figures import colours, drawing
from mpirecon.figures.colours import Scale
from mpirecon.figures.drawing import SMALL, WHITE, Picture, below, text
from mpirecon.figures.planes import View, centre_of_mass, slice_grid
from mpirecon.figures.plots import Axis, Plot
from mpirecon.measuring.regions import Region
from mpirecon.physics.grid import Grid
from mpirecon.physics.sequence import AXIS_NAMES

THINNEST_PIXELS, TILE_PIXELS = 24, 124
ANATOMY_VOXELS, ANATOMY_SIDE = 1_000_000, 512  # at most, to which an anatomy is sampled
ANATOMY_BRIGHTNESS = 0.7


@dataclass(frozen=True, eq=False)
class Panel:
    """A view of `stack` (nx, ny, nz, T), with outlined regions and an anatomy beneath."""

    stack: Array
    grid: Grid
    view: View
    title: str = ""
    regions: Sequence[tuple[Region, colours.Colour]] = ()
    anatomy: Anatomy | None = None

    def plot(self, scales: Sequence[Scale], metres: float, ticks: Sequence[bool] = ()) -> Plot:
        """Draw it at `metres` a pixel, with `ticks` on these axes, or else with a scale bar."""
        grid, axes, plane = self.grid, list(self.view.axes), self.view.of(self.stack)
        width, height = np.maximum(grid.fov[axes] / metres, THINNEST_PIXELS).round().astype(int)
        x, y = (
            Axis(
                1e3 * grid.box[0, axis],
                1e3 * grid.box[1, axis],
                f"{AXIS_NAMES[axis]} (mm)" if has_ticks else "",
            )
            for axis, has_ticks in zip(axes, ticks or (False, False), strict=True)
        )
        plot = Plot((width, height), x, y).fill(self._shades(plane, scales))
        for region, colour in self.regions:
            for line in self._outlines(region):
                x_mm, y_mm = line.T
                plot.draw("line", x_mm, y_mm, drawing.INK, 3).draw("line", x_mm, y_mm, colour, 1.5)
        if not ticks:
            plot.area.put(_scale_bar(x.high - x.low, width), 4, height - 3, (0, 1))
        return plot

    def _shades(self, plane: Array, scales: Sequence[Scale]) -> Array:
        """The anatomy fades as the tracer rises. Of a maximum, its slice at the tracer is shown."""
        shades, (_, layer), across = colours.coloured(plane, scales), self.view, self.view.across
        if self.anatomy is None:
            return shades
        layer = centre_of_mass(self.stack)[across] if layer is None else layer
        greys = grey_values(self.anatomy, slice_grid(self.grid, across, layer))
        greys = np.nan_to_num(greys.squeeze(across))[..., None]
        fine = np.ix_(
            *(np.arange(n) * m // n for n, m in zip(greys.shape, plane.shape[:2], strict=False))
        )
        cover = np.max([scale.shares(plane) for scale in scales], axis=0)[fine][..., None] ** 0.5
        shades = cover * shades[fine] + (1 - cover) * 255 * ANATOMY_BRIGHTNESS * greys
        return np.asarray(np.nan_to_num(shades).round(), np.uint8)

    def _outlines(self, region: Region) -> list[Array]:
        """Trace where a region fills half of a voxel: lines of points (N, 2) mm."""
        from skimage.measure import find_contours

        shares, axes = np.zeros(self.grid.voxels), list(self.view.axes)
        shares[region.voxels] = region.shares
        lines = find_contours(
            np.pad(self.view.of(shares.reshape(self.grid.size)), 1), shares.max() / 2
        )
        return [
            1e3 * (self.grid.box[0, axes] + (at - 0.5) * self.grid.spacing[axes]) for at in lines
        ]


def grey_values(anatomy: Anatomy, grid: Grid) -> Array:
    """Sample an anatomy from 0 to 1 on a refinement of `grid`; NaN where it does not reach."""
    room = (ANATOMY_VOXELS / grid.voxels) ** (1 / len(grid.axes))
    fine = grid.refined(max(int(min(room, ANATOMY_SIDE / grid.size.max())), 1))
    values = anatomy.at(fine.points(), order=1, outside=np.nan).reshape(fine.size)
    known = np.r_[values[np.isfinite(values)], [0] * int(np.isnan(values).all())]
    low, high = np.percentile(known, [0, 99.5])
    return np.asarray(((values - low) / (high - low or np.ptp(known) or 1)).clip(0, 1))


def _scale_bar(millimetres: float, pixels: int) -> Picture:
    """Draw a bar of a round length, at most a third of a panel's width, in white on black."""
    decade = 10 ** np.floor(np.log10(millimetres / 3))
    length = max(step * decade for step in (1, 2, 5) if step * decade <= millimetres / 2.999)
    bar = drawing.block(round(pixels * length / millimetres), 3, WHITE)
    return drawing.backed(below([text(f"{length:g} mm", SMALL - 2, colour=WHITE), bar]), (0, 0, 0))


def tile(volume: Array, grid: Grid, remark: str = "", is_signed: bool = False) -> Picture:
    """Draw a small panel of (nx, ny, nz) on a colour scale of its own, with a remark on it."""
    panel, scales = Panel(volume[..., None], grid, View.usual(grid)), [Scale.of(volume, is_signed)]
    area = panel.plot(scales, grid.fov[list(panel.view.axes)].max() / TILE_PIXELS).area
    return area.put(drawing.backed(text(remark, SMALL - 2), WHITE), 3, 3) if remark else area


def contact_sheet(
    tiles: Sequence[Sequence[Picture]], rows: Sequence[str], columns: Sequence[str], title: str
) -> Picture:
    """Arrange tiles with labels for their rows and columns. A label may have several lines."""

    def lines(label: str, widest: int, size: int = SMALL) -> Picture:
        return below([text(line, size, widest) for line in label.split("\n")], centred=True)

    heads = [Picture(0, 0), *(lines(label, TILE_PIXELS) for label in columns)]
    body = [[lines(label, 200), *row] for label, row in zip(rows, tiles, strict=True)]
    sheet = drawing.table([heads, *body], (0.5, 0.5), gap=4)
    return below([lines(title, 2000, drawing.NORMAL), sheet], centred=True, gap=6)
