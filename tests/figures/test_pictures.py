import base64
import io
from pathlib import Path
from xml.etree import ElementTree

import nibabel
import numpy as np
import pytest
from PIL import Image, ImageSequence

from mpirecon.data.verdict import Verdict
from mpirecon.figures import colours, drawing, image_pictures
from mpirecon.physics.grid import Grid
from tests.images import PLANE, VOLUME, blob, image_of, saved, two_tracers

LINE = Grid(np.array([1, 30, 1]), np.array([1e-3, 24e-3, 1e-3]), np.zeros(3), (1,))
# Linear RGB as seen without L or M cones (Viénot, Brettel and Mollon, 1999): red and green agree.
COLOUR_BLIND = {"protan": (0.112, 0.888), "deutan": (0.293, 0.707)}


def picture(image, name):
    return drawing.painted(image_pictures.picture(image, name))


def where(drawn, colour, tolerance=0):
    """The rows and columns of the pixels that have this colour."""
    return np.nonzero(
        (abs(np.asarray(drawn.convert("RGB"), int) - colour) <= tolerance).all(axis=2)
    )


def place_of_peak(drawn):
    """Within the dark field of view, as shares to the right and upwards."""
    table = colours.table(0, 1)
    dark = np.zeros(drawn.size[::-1], bool)
    dark[where(drawn, table[0], 6)] = True
    rows, columns = (np.flatnonzero(dark.sum(axis) > 100)[[0, -1]] for axis in (1, 0))
    down, across = where(drawn.crop((columns[0], rows[0], columns[1], rows[1])), table[-1], 12)
    return across.mean() / np.ptp(columns), 1 - down.mean() / np.ptp(rows)


def test_x_runs_to_the_right_and_y_upwards():
    drawn = picture(image_of([blob(PLANE, [6.25, -5.25, 0])]), "scan")
    assert place_of_peak(drawn) == pytest.approx((18.25 / 24, 4.75 / 20), abs=0.01)


@pytest.mark.parametrize("level", ["good", "doubtful", "bad"])
def test_only_a_verdict_that_is_not_good_is_drawn(level):
    drawn = picture(image_of([blob(PLANE, [0, 0, 0])], verdict=Verdict(level, "Why. " * 40)), "a")
    strips = [
        name for name, colour in colours.VERDICTS.items() if len(where(drawn, colour)[0]) > 99
    ]
    assert strips == ([] if level == "good" else [level])


@pytest.mark.parametrize("grid", [LINE, PLANE, VOLUME])
@pytest.mark.parametrize("frames", [1, 7])
def test_both_tracers_are_drawn_for_every_kind_of_image(grid, frames):
    drawn = picture(two_tracers(grid, frames), "Größe\x1b$" * 50)
    palette = colours.CURVES if grid is LINE and frames == 1 else colours.TRACERS
    assert all(len(where(drawn, colour, 20)[0]) > 30 for colour in palette[:2])
    assert drawn.width < 1500


@pytest.mark.parametrize("value", [0, -1, 1e-38, 3e38])
def test_a_flat_image_is_drawn(value):
    drawn = picture(image_of(np.full((2, *PLANE.size), value), interval=0), "")
    assert len(drawn.getcolors(10**6)) > 200


@pytest.mark.parametrize("weights", COLOUR_BLIND.values(), ids=COLOUR_BLIND)
def test_two_tracers_and_their_overlap_differ_for_the_colour_blind(weights):
    overlay = colours.coloured(
        np.array([[1, 0], [0, 1], [1, 1]]),
        [colours.Scale(n, (0, 1), colours.table(n, 2)) for n in range(2)],
    )
    linear = (overlay / 255) ** 2.2
    seen = np.c_[linear[:, :2] @ weights, linear[:, 2]] ** (1 / 2.2)
    assert np.linalg.norm(seen - np.roll(seen, 1, axis=0), axis=1).min() > 0.4


def test_export_takes_a_chosen_frame_and_slice(cli, refused):
    frames = [
        blob(VOLUME, [x, 4.5, -2.5]) + blob(VOLUME, [0, -5, 3], amount=9) for x in (-6.5, 6.5)
    ]
    saved("series.mdf", image_of(frames, VOLUME))
    chosen = ("--frame", 2, "--slice", "z=-2.4mm")
    assert cli("export", "series.mdf", "-o", "a.png", "-o", "a.nii", *chosen).status == 0
    assert place_of_peak(Image.open("a.png")) == pytest.approx((18.5 / 24, 14.5 / 20), abs=0.01)
    stored = nibabel.load("a.nii")
    np.testing.assert_array_equal(stored.dataobj, np.float32(frames[1][:, :, 3:4]))
    assert stored.affine[2, 3] == pytest.approx(-2.5)
    for plane, cause in (("z=9mm", "z -6 to 6 mm"), ("3", "such as z=2mm"), ("x=3", "bare number")):
        assert cause in refused("export", "series.mdf", "-o", "b.png", "--slice", plane)


def test_an_animation_follows_a_series_or_goes_through_a_volume(cli):
    places = (-6.25, 0.25, 6.25)
    cli(
        "export",
        saved("s.mdf", image_of([blob(PLANE, [x, 0.25, 0]) for x in places])),
        "-o",
        "s.gif",
    )
    seen = [place_of_peak(frame)[0] for frame in ImageSequence.Iterator(Image.open("s.gif"))]
    assert seen == pytest.approx([(x + 12) / 24 for x in places], abs=0.01)
    cli("export", saved("v.mdf", two_tracers(VOLUME)), "-o", "v.gif")
    assert Image.open("v.gif").n_frames == 12


def svg(cli, *arguments):
    """The texts of an exported figure, and its rasters as (rows, columns, 3), the lowest first."""
    assert cli("export", *arguments, "-o", "figure.svg").status == 0
    root = ElementTree.parse("figure.svg").getroot()
    links = [x.get("{http://www.w3.org/1999/xlink}href") for x in root.findall(".//{*}image")]
    rasters = [Image.open(io.BytesIO(base64.b64decode(link.partition(",")[2]))) for link in links]
    texts = [element.text for element in root.findall(".//{*}text")]
    return texts, [np.asarray(x)[::-1, :, :3] for x in rasters if min(x.size) > 1]


@pytest.mark.parametrize(
    ("options", "shares"),
    [([], [1, 0.01]), (["--log"], [1, 1 / 3]), (["--range", "0,4"], [1, 0.25])],
)
def test_several_images_share_one_colour_scale(cli, options, shares):
    names = ["day $1$", "<b>day 2"]
    for name, peak in zip(names, (100, 1), strict=True):
        values = blob(PLANE, [0.25, 0.25, 0])
        saved(
            f"{name}.mdf", image_of([peak * values / values.max()], verdict=Verdict("bad", "No."))
        )
    texts, rasters = svg(cli, *(f"{name}.mdf" for name in names), *options, "--sphere=a=0,0,3mm")
    expected = colours.table(0, 1)[np.round(255 * np.array(shares)).astype(int)]
    np.testing.assert_array_equal([raster[20, 24] for raster in rasters], expected)
    assert {*names, "5 mm"} <= {*texts} and "No." not in "".join(texts)


def test_a_scale_bar_and_an_outline_have_their_lengths(cli):
    saved("a.mdf", image_of([blob(PLANE, [0, 0, 0])]))
    cli("export", "a.mdf", "-o", "a.png", "-o", "a.pdf", "--box", "b=2mm,-3mm,8mm,5mm")
    assert Path("a.pdf").read_bytes().startswith(b"%PDF")
    per_mm = drawing.PRINT_ZOOM * image_pictures.MOST_PIXELS / 24
    inside = Image.open("a.png").crop((20, 90, 24 * per_mm, 70 + 20 * per_mm))
    sides = np.ptp(where(inside, colours.CURVES[0]), axis=1)
    assert sides / per_mm == pytest.approx([8, 6], abs=0.15)
    assert np.bincount(where(inside, drawing.WHITE)[0]).max() / per_mm == pytest.approx(5, abs=0.05)


def test_a_volume_opens_on_its_centre_of_mass_over_its_anatomy(cli):
    volume = blob(VOLUME, [4.5, -2.5, 1.5], 4)
    volume[0, 0, 0] = 2 * volume.max()
    right = nibabel.affines.from_matvec(np.diag([6, 20, 20]), [-9, 0, 0])
    nibabel.save(nibabel.Nifti1Image(np.float32([0, 0, 9, 9]).reshape(4, 1, 1), right), "mr.nii")
    texts, (axial, *_) = svg(cli, saved("a.mdf", image_of([volume], VOLUME)), "--anatomy=mr.nii")
    assert "slice at z = 1.5 mm" in texts
    assert axial[-1, [0, -1]].tolist() == [[0] * 3, [pytest.approx(178, abs=1)] * 3]


def test_the_map_of_a_volume_is_drawn_around_its_mask(cli):
    saved("a.mdf", image_of([n * blob(VOLUME, [4.5, -2.5, 1.5]) for n in (0, 2, 1)], VOLUME))
    texts, rasters = svg(cli, "a.mdf", "--map=peak")
    assert "slice at z = 1.5 mm" in texts
    assert rasters[3][[0, 7], [0, 16]].tolist() == [[*colours.MASKED], [*colours.table(0, 1)[-1]]]


def test_figures_that_cannot_be_drawn(refused):
    saved("a.mdf", image_of([blob(PLANE, [0, 0, 0])]))
    saved("b.mdf", image_of([blob(PLANE, [0, 0, 0])], unit="mol(Fe)/L"))
    for arguments, cause in (
        ("b.mdf -o c.pdf", "no colour scale"),
        ("a.mdf -o c.nii", ".png, .pdf, .svg"),
        ("-o c.png --range 0,1 --log", "above 0"),
        ("-o c.png --range 1", "--range 1:"),
        ("-o c.nii --log", "only apply to a figure"),
        ("-o c.nii --map area", "three frames"),
    ):
        assert cause in refused("export", "a.mdf", *arguments.split())


@pytest.mark.parametrize(
    ("kind", "expected"),
    [("time-to-peak", 4), ("transit-time", 6), ("peak", 4 / np.e**2), ("area", 4)],
)
def test_maps_of_a_bolus(cli, kind, expected):
    """The curve is s² exp(-s), where s is half the time since an injection at 5 s."""
    since = (np.arange(80) / 2 - 5).clip(0) / 2
    frames = 3 + np.random.default_rng(0).normal(0, 0.002, (80, *PLANE.size))
    frames[:, :9] += (since**2 * np.exp(-since)).reshape(-1, 1, 1, 1)
    saved("a.mdf", image_of(frames))
    cli("export", "a.mdf", "--map", kind, "--injection=5s", "-o", "a.nii", "-o", "a.dcm")
    values = nibabel.load("a.nii").get_fdata()
    assert np.median(values[:9]) == pytest.approx(expected, rel=0.01)
    assert np.isfinite(values[:9]).all() and np.isnan(values[9:]).all()
