"""A series in time, or a volume slice by slice, as a GIF."""

import io

import numpy as np
from PIL import Image as Pillow

from mpirecon.data.image import Image
from mpirecon.figures import curves, drawing, image_pictures
from mpirecon.figures.planes import plane_axes, projection

MAX_FRAMES = 300
SECONDS = 6  # for one pass, as far as the range below allows
FRAME_MILLISECONDS = (40, 400)


def animation(image: Image, name: str) -> bytes:
    """Render a GIF with one colour scale. A series of volumes shows maximum projections."""
    grid, axes, layers = image.grid, plane_axes(image.grid), image_pictures.layers_of(image)
    through_slices = image.frames.count == 1 and len(grid.axes) == 3
    count = int(grid.size[2]) if through_slices else image.frames.count
    factor, unit = curves.time_unit(image.timing.times)

    def draw(index: int) -> drawing.Picture:
        if through_slices:
            note = image_pictures.slice_title(grid, 2, index)
            body = image_pictures.flat_view(image, layers, first[:, :, index], axes)
        else:
            note = f"frame {index + 1} of {count}, {image.timing.times[index] * factor:.5g} {unit}"
            stack = image.stacks.read(index, index + 1)[0]
            if len(grid.axes) == 3:
                body = image_pictures.volume_view(image, layers, stack, slices=False)
            else:
                body = image_pictures.flat_view(image, layers, projection(stack, axes), axes)
        picture = image_pictures.captioned(body, image, name, note)
        return picture.quantize(dither=Pillow.Dither.NONE, method=Pillow.Quantize.MAXCOVERAGE)

    first = image.stacks.read(0, 1)[0]
    picks = np.linspace(0, count - 1, min(count, MAX_FRAMES)).round().astype(int).tolist()
    duration, buffer = int(np.clip(1000 * SECONDS / len(picks), *FRAME_MILLISECONDS)), io.BytesIO()
    draw(picks[0]).save(
        buffer, "gif", save_all=True, append_images=map(draw, picks[1:]), duration=duration, loop=0
    )
    return buffer.getvalue()
