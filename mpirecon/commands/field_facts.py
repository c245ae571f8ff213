"""`inspect` for the probe readings of a selection field."""

from pathlib import Path

import numpy as np

from mpirecon.commands.scan_facts import Facts
from mpirecon.errors import InputError
from mpirecon.io.formats.field_file import is_field_file, read_field
from mpirecon.io.store.atomic import Outputs

DIRECTIONS = 2000  # random ones in which the largest shift is sought; about 5° apart
SHELLS = 4  # distances from the centre, up to the probe's radius


def field_facts(path: Path) -> Facts:
    fit = read_field(path)
    directions = np.random.default_rng(0).normal(size=(DIRECTIONS, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    distances = fit.radius * np.arange(1, SHELLS + 1) / SHELLS
    shifts = [np.linalg.norm(fit.field.shifts(r * directions), axis=1).max() for r in distances]
    return {
        "kind": "selection field",
        "summary": f"The field moves the field-free point by up to {shifts[-1] * 1e3:.1f} mm "
        f"within {fit.radius * 1e3:.0f} mm of its zero.",
        "readings": len(fit.residuals),
        "harmonic_degree": fit.degree,
        "worst_reading_error_t": float(fit.residuals.max()),
        "probe_turn_deg": round(fit.turn, 2),
        "zero_in_probe_coordinates_m": fit.zero.tolist(),
        "gradient_t_per_m": (fit.field.linear.round(4) + 0.0).tolist(),
        "shifts": [
            {"distance_m": float(distance), "largest_shift_m": float(shift)}
            for distance, shift in zip(distances, shifts, strict=True)
        ],
        "advice": ["Use it as scanner.field. With -o FILE.png, inspect draws it."],
    }


def draw_field(path: Path, picture: Path) -> None:
    if not is_field_file(path):
        raise InputError(f"{path}: inspect only draws a selection field; leave out -o")
    if picture.suffix.lower() != ".png":
        raise InputError(f"{picture}: name the picture .png")
    from mpirecon.figures import drawing  # Pillow would slow down every `inspect`
    from mpirecon.figures.field_picture import field_picture

    with Outputs([picture], [path]) as outputs:
        outputs.write(picture, drawing.png(field_picture(read_field(path), path.name)))
