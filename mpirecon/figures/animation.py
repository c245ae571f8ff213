"""A series in time, or a volume slice by slice, as a GIF."""

import io

import numpy as np
from PIL import Image as Pillow

from mpirecon.data.image import Image
from mpirecon.figures.drawing import below, painted, text
from mpirecon.figures.image_pictures import Style, still
from mpirecon.figures.planes import View

MAX_FRAMES = 300
SECONDS = 6  # for one pass, as far as the range below allows
FRAME_MILLISECONDS = (40, 400)


def animation(image: Image, name: str, style: Style) -> bytes:
    """Render a GIF with one colour scale. A series of volumes shows maximum projections."""
    scales, through_slices = (
        style.scales([image]),
        image.frames.count == 1 and len(image.grid.axes) == 3,
    )
    count = int(image.grid.size[2]) if through_slices else image.frames.count

    def draw(index: int) -> Pillow.Image:
        frame, view = (0, View((0, 1), index)) if through_slices else (index, None)
        body = still(image, image.stacks.read(frame, frame + 1)[0], scales, style, view)
        when = f"frame {index + 1} of {count}" + f", {image.timing.times[frame]:.5g} s" * bool(
            image.timing.interval
        )
        lines = [text(line, widest=body.width) for line in (name, when * (view is None))]
        picture = painted(below([*lines, body], centred=True, gap=4))
        return picture.quantize(dither=Pillow.Dither.NONE, method=Pillow.Quantize.MAXCOVERAGE)

    picks = np.linspace(0, count - 1, min(count, MAX_FRAMES)).round().astype(int).tolist()
    duration, buffer = int(np.clip(1000 * SECONDS / len(picks), *FRAME_MILLISECONDS)), io.BytesIO()
    draw(picks[0]).save(
        buffer, "gif", save_all=True, append_images=map(draw, picks[1:]), duration=duration, loop=0
    )
    return buffer.getvalue()
