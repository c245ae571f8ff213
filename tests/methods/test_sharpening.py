"""Deconvolving simulated x-space images."""

import json

import nibabel
import numpy as np
import pytest

import mpirecon
from tests.images import image_of, saved
from tests.x_space import balls, blurred, grid_of

PLANE, VOLUME = grid_of(40, 32e-3, 2), grid_of(16, 20e-3, 3)
BALLS = [([-6, 4, 0], 1.5, 1), ([0, 4, 0], 1.5, 0.5), ([4, -5, 0], 3, 2)]


def amounts(grid):
    """In each ball of sharp.mdf with 1.4 mm around it, and in all the rest."""
    values = mpirecon.load("sharp.mdf").data.ravel()
    inside = [np.linalg.norm(grid.points() * 1e3 - at, axis=1) < r + 1.4 for at, r, _ in BALLS]
    return [values[part].sum() for part in (*inside, ~np.any(inside, axis=0))]


@pytest.mark.parametrize(("loss", "width"), [("constant", 0.6e-3), ("lines", 1e-3)])
def test_the_width_and_the_amounts_are_found_without_the_baseline(cli, loss, width):
    saved("a.mdf", image_of([blurred(balls(PLANE, *BALLS), PLANE, width, loss)], PLANE))
    assert cli("deconvolve", "a.mdf", "-o", "sharp.mdf").status == 0
    facts = json.loads(cli("inspect", "sharp.mdf", "--json").out)
    assert facts["diagnostics"]["kernel_width"][0] == pytest.approx(width, rel=0.2)
    cli("deconvolve", "a.mdf", "-o", "sharp.mdf", "--width", width)
    assert amounts(PLANE) == pytest.approx([1, 0.5, 2, 0], rel=0.1, abs=0.05)


def test_a_volume(cli):
    saved("a.mdf", image_of([blurred(balls(VOLUME, *BALLS), VOLUME, 7e-4, noise=0.003)], VOLUME))
    cli("deconvolve", "a.mdf", "-o", "sharp.mdf", "--width=0.7mm")
    assert amounts(VOLUME) == pytest.approx([1, 0.5, 2, 0], rel=0.1, abs=0.1)


def test_a_measured_point_off_the_centre_and_on_another_grid(cli, refused):
    def seen(x, y):
        return np.exp(-((x / 3) ** 2) - (y / 1.5) ** 2 - x * y / 4.5)

    x, y, _ = PLANE.points().T * 1e3
    truth = balls(PLANE, *BALLS).ravel()
    image = seen(x[:, None] - x, y[:, None] - y) @ truth / seen(x, y).sum()
    saved("a.mdf", image_of([image.reshape(PLANE.size) - 0.01], PLANE))
    x, y = np.mgrid[:50, :40] / 2
    point = nibabel.Nifti1Image(7 * seen(x - 11.2, y - 9.7) - 1, np.diag([0.5, 0.5, 1, 1]))
    nibabel.save(point, "point.nii")
    cli("deconvolve", "a.mdf", "--psf", "point.nii", "-o", "sharp.mdf")
    assert amounts(PLANE) == pytest.approx([1, 0.5, 2, 0], rel=0.05, abs=0.05)
    saved("flat.mdf", image_of([np.ones(PLANE.size)], PLANE))
    assert "no point" in refused("deconvolve", "a.mdf", "--psf", "flat.mdf", "-o", "b.mdf")
    assert "one of" in refused(
        "deconvolve", "a.mdf", "--psf=flat.mdf", "--width=1mm", "-o", "b.mdf"
    )
