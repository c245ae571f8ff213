"""Pictures of images: a line, a plane, a volume's slices, or panels of frames and images.

Several tracers are shown one by one, each on its own scale, and then together.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from mpirecon.arrays import Array
from mpirecon.data.anatomy import Anatomy
from mpirecon.data.findings import motion_curve
from mpirecon.data.image import Image
from mpirecon.data.readable_unit import readable_unit
from mpirecon.diagnosis.metrics import Scores
from mpirecon.errors import InputError
from mpirecon.figures import colours, drawing
from mpirecon.figures.colours import Scale
from mpirecon.figures.drawing import Picture, below, beside, text
from mpirecon.figures.panels import Panel
from mpirecon.figures.planes import PLANES, View, centre_of_mass
from mpirecon.figures.plots import BOTTOM, LEFT, TOP, Axis, colour_bar, curves, frame_times, in_time
from mpirecon.measuring.amounts import shown_unit, total_curves
from mpirecon.measuring.regions import Region
from mpirecon.numerics.resampling import resampled
from mpirecon.physics.grid import Grid
from mpirecon.physics.sequence import AXIS_NAMES

COLUMNS, ROWS_OF_SERIES = 6, 3
ROW_PIXELS, MOST_PIXELS = 940, 420  # of all panels in a row, and of one along its longest side
LOG_RANGE = 1000  # from the lowest value of a logarithmic scale to its highest, unless they are set
LEAST_RATE_RANGE = 0.05  # of a motion's rate, on each side, so that a steady rhythm looks steady


@dataclass(frozen=True)
class Style:
    """limits: of the colour scale, each None to follow the data. quantity: what the values are."""

    limits: Sequence[float | None] = (None, None)
    is_log: bool = False
    regions: Mapping[Grid, Sequence[Region]] = field(default_factory=dict)
    anatomy: Anatomy | None = None
    has_ticks: bool = False
    quantity: str = "concentration"

    def scales(self, images: Sequence[Image]) -> list[Scale]:
        """Build a colour scale for each tracer that holds for all frames of all images."""
        chunks = (x.reshape(-1, x.shape[-1]) for image in images for x in image.stacks.chunks())
        ends = np.array([[np.fmin.reduce(x), np.fmax.reduce(x)] for x in chunks])
        scales = []
        for index, values in enumerate(ends.T):
            low, high = Scale.of(values).limits
            high = high if self.limits[1] is None else self.limits[1]
            low = high / LOG_RANGE if self.is_log else low
            low = low if self.limits[0] is None else self.limits[0]
            if not (0 if self.is_log else -np.inf) < low < high < np.inf:
                raise InputError(
                    f"the colour scale cannot run from {low:.4g} to {high:.4g}; give a range that "
                    f"rises{' from above 0' * self.is_log}"
                )
            scales.append(Scale(index, (low, high), colours.table(index, len(ends.T)), self.is_log))
        return scales

    @property
    def region_colours(self) -> dict[str, colours.Colour]:
        """By name, since the regions may differ from image to image."""
        names = dict.fromkeys(one.name for own in self.regions.values() for one in own)
        return dict(zip(names, colours.curve_colours(names), strict=True))

    def label(self, image: Image) -> str:
        return f"{self.quantity} ({readable_unit(image.unit)})"

    def panel(self, stack: Array, grid: Grid, view: View, title: str = "") -> Panel:
        outlined = [(one, self.region_colours[one.name]) for one in self.regions.get(grid, ())]
        return Panel(stack, grid, view, title, outlined, self.anatomy)


QUICK_LOOK = Style(has_ticks=True)


def figure(images: Sequence[tuple[str, Image]], style: Style) -> Picture:
    """Draw named images of one unit. Each frame that is shown is a panel, and a lone volume six."""
    (_, first), scales = images[0], style.scales([image for _, image in images])
    if len(images) == 1 and first.frames.count == 1:
        return still(first, first.stacks.read(0, 1)[0], scales, style)
    rows: list[list[Panel]] = []
    most = COLUMNS * (ROWS_OF_SERIES if len(scales) == len(images) == 1 else 1)
    for name, image in images:
        (times, label), view = frame_times(image.timing), View.usual(image.grid)
        rows.append([])
        for pick in np.unique(np.linspace(0, image.frames.count - 1, most).round().astype(int)):
            when = (
                f"{times[pick]:.5g} {label[6:-1]}" if image.timing.interval else f"frame {pick + 1}"
            )
            when *= image.frames.count > 1
            title = ", ".join(filter(None, (name if not pick and len(images) > 1 else "", when)))
            rows[-1].append(
                style.panel(image.stacks.read(pick, pick + 1)[0], image.grid, view, title)
            )
    if len(rows) == 1 or all(len(row) == 1 for row in rows):
        panels = [panel for row in rows for panel in row]
        rows = [panels[start : start + COLUMNS] for start in range(0, len(panels), COLUMNS)]
    notes = {View.usual(image.grid).title(image.grid) for _, image in images} - {""}
    return below([*map(text, notes), _sheets(rows, first, scales, style)], centred=True)


def still(
    image: Image, stack: Array, scales: list[Scale], style: Style, view: View | None = None
) -> Picture:
    """Draw one frame. A volume gets slices through its centre of mass, and maximum projections."""
    grid = image.grid
    if len(grid.axes) == 1:
        (axis,), limits = grid.axes, np.array([scale.limits for scale in scales])
        edges = (
            1e3
            * np.linspace(grid.box[0], grid.box[1], grid.size[axis] + 1)[:, axis].repeat(2)[1:-1]
        )
        y = Axis(limits.min(), limits.max(), style.label(image), style.is_log)
        steps = stack.reshape(-1, len(scales)).repeat(2, axis=0)
        return curves(edges, f"{AXIS_NAMES[axis]} (mm)", steps, y, (560, 300), image.names)
    views = [[view or View.usual(grid)]]
    if len(grid.axes) == 3 and view is None:
        centre, is_one = centre_of_mass(stack), len(scales) == image.frames.count == 1
        views = [[View(axes, centre[3 - sum(axes)]) for axes in PLANES]] * is_one
        views.append([*map(View, PLANES)])
    rows = [[style.panel(stack, grid, view, view.title(grid)) for view in row] for row in views]
    return _sheets(rows, image, scales, style)


def _sheets(rows: list[list[Panel]], image: Image, scales: list[Scale], style: Style) -> Picture:
    """Draw the panels for each tracer and for their overlay, and a key to the regions."""
    layers = [("", scales)]
    if len(scales) > 1:
        layers = [*zip(image.names, ([one] for one in scales), strict=True), ("overlay", scales)]
    is_one, label = len(rows) == len(rows[0]) == 1, style.label(image)
    pixels = min(ROW_PIXELS / (len(layers) if is_one else max(map(len, rows))), MOST_PIXELS)
    blocks = [sheet(rows, own, pixels, label, name, style.has_ticks) for name, own in layers]
    key = drawing.legend(style.region_colours.items())
    return below([beside(blocks) if is_one else below(blocks), key], centred=True)


def sheet(
    rows: Sequence[Sequence[Panel]],
    scales: Sequence[Scale],
    pixels: float,
    label: str,
    name: str = "",
    has_ticks: bool = True,
) -> Picture:
    """Draw panels at one scale of length, the longest side in `pixels`, and their colour bar."""
    metres = max(x.grid.fov[list(x.view.axes)].max() for row in rows for x in row) / pixels
    is_alike = len({(x.view.axes, x.grid.box.tobytes()) for row in rows for x in row}) == 1

    def framed(panel: Panel, row: int, column: int) -> Picture:
        ticks = (row == len(rows) - 1 or not is_alike, column == 0 or not is_alike) * has_ticks
        title = ", ".join(filter(None, (name if row == column == 0 else "", panel.title)))
        return panel.plot(scales, metres, ticks).framed(title)

    whole = drawing.table(
        [[framed(x, i, j) for j, x in enumerate(row)] for i, row in enumerate(rows)]
    )
    height = max(whole.height - TOP - (BOTTOM if has_ticks else 8), 80)
    return beside([whole, *(colour_bar(one, height, label) for one in scales if len(scales) == 1)])


def picture(image: Image, name: str) -> Picture:
    """Draw the quick look that is written beside an image."""
    parts = [figure([(name, image)], QUICK_LOOK)]
    if image.frames.count > 1:
        width = max(parts[0].width - 2 * LEFT - 30, 400)
        parts += [totals_plot(image, width), *rate_plots(image, width)]
    return captioned(below(parts), image, name)


def captioned(body: Picture, image: Image, name: str) -> Picture:
    """Add the name, and the verdict unless that is good."""
    kinds = [kind for kind in ("simulated", "hybrid") if image.findings.diagnostics.get(kind)]
    remark = text(f" ({', '.join(kinds)})" if kinds else "", drawing.LARGE)
    parts = [beside([text(name, drawing.LARGE, body.width - remark.width - 20), remark])]
    if (verdict := image.verdict) and verdict.level != "good":
        words = drawing.paragraph(f"Verdict: {verdict}", body.width - 16)
        parts.append(drawing.backed(words, colours.VERDICTS[verdict.level], 8))
    return below([*parts, body], centred=True, gap=6)


def totals_plot(image: Image, width: int) -> Picture:
    factor, unit = shown_unit(image)
    amounts, label = factor * total_curves(image), f"total ({unit})"
    return curves(*frame_times(image.timing), amounts, label, (width, 130), image.names)


def rate_plots(image: Image, width: int) -> list[Picture]:
    """Plot the motion's rate over time. The list is empty if the image has no motion states."""
    times, rates = motion_curve(image.findings)
    if not len(times):
        return []
    middle = (rates.min() + rates.max()) / 2
    reach = max(0.6 * float(np.ptp(rates)), LEAST_RATE_RANGE * middle)
    y = Axis(middle - reach, middle + reach, "motion rate (Hz)")
    return [curves(*in_time(times, "time in the scan"), rates[:, None], y, (width, 120))]


def difference_picture(tracers: list[tuple[Image, Image, Scores]], names: Sequence[str]) -> Picture:
    """Draw a row for each tracer, with its image, reference, difference and scores.

    Of a series the middle frame is shown, and of a volume the largest magnitude along z.
    """
    parts = []
    for image, reference, scores in tracers:
        grid, middle, view = reference.grid, image.frames.count // 2, View.usual(reference.grid)
        ours = scores.scale * resampled(image.frames.read(middle, middle + 1)[0], image.grid, grid)
        both = np.array([ours, reference.frames.read(middle, middle + 1)[0]])[..., None]
        error = both[0] - both[1]
        error = np.take_along_axis(
            error, abs(error).argmax(view.across, keepdims=True), view.across
        )
        pair = [Panel(stack, grid, view, name) for stack, name in zip(both, names, strict=True)]
        left = sheet([pair], [Scale.of(both)], 320, readable_unit(reference.unit))
        right = sheet(
            [[Panel(error, grid, view)]],
            [Scale.of(error, True)],
            320,
            readable_unit(reference.unit),
            "difference",
        )
        words = [image.names[0]] * (len(tracers) > 1)
        words += [f"PSNR {scores.psnr:.2f} dB, SSIM {scores.ssim:.3f}, scale {scores.scale:.4g}"]
        words += [f"frame {middle + 1} of {image.frames.count}"] * (image.frames.count > 1)
        parts += [text("; ".join(words)), beside([left, right])]
    return below(parts, centred=True, gap=6)
