"""`calibrate` and `--tracer`, on scans from the independent scanner."""

import re
from pathlib import Path

import numpy as np
import pytest

import mpirecon
from mpirecon.calibration.samples.positions import gradient_correction, misplaced
from mpirecon.commands.calibrate import SampleFacts, run_calibrate
from mpirecon.context import Context
from mpirecon.io.formats.tracer_arrays import read_tracer
from mpirecon.runtime import running
from tests import reference, two_sizes
from tests.conftest import config_of
from tests.models.test_calibrated import lissajous

pytestmark = pytest.mark.slow
LETTER = two_sizes.letter()
IRON = 1e-7


def calibrated(folder, name, *scans, **facts):
    with running() as context:
        facts = SampleFacts(**{"size": (2e-3,)} | facts)
        run_calibrate(scans, None, facts, folder / f"{name}.yaml", config_of({}), context)
    return folder / f"{name}.yaml", context.warnings


def image_of(scan, *tracers):
    return mpirecon.reconstruct(scan, parameters={"particles.tracer": list(tracers)})


@pytest.fixture(scope="module")
def tracer(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tracer")
    path, warnings = calibrated(folder, "mix", two_sizes.write_point(folder / "p.mdf"), iron=IRON)
    assert not warnings
    return path


def test_one_point_gives_the_kinds_and_the_chain(tracer):
    found = read_tracer(tracer)
    large = max(found.tracer.species, key=lambda kind: kind.diameter)
    assert (large.diameter, large.tau) == pytest.approx((22e-9, 2e-6), rel=0.04)
    assert (found.delay, found.gains[1]) == pytest.approx((1.2e-6, -0.7), rel=0.03)
    assert (found.phase, found.misfit) == pytest.approx((0.5, 1), abs=0.06)
    place = re.search(r"seen at \((.*)\) mm", tracer.read_text())[1].split(",")
    assert np.array(place, float) == pytest.approx([5, -4, 0], abs=0.05)
    assert tracer.with_suffix(".png").read_bytes().startswith(b"\x89PNG")


def test_the_file_images_another_scan_in_mol_of_iron(tracer, tmp_path):
    result = image_of(two_sizes.write(tmp_path / "scan.mdf", LETTER), tracer)
    assert (result.verdict, result.unit, result.warnings) == ("good", "mol(Fe)/L", [])
    assert two_sizes.likeness(result, LETTER) > 0.92
    assert two_sizes.amount(result) * 1e3 == pytest.approx(2 * IRON, rel=0.05)


def test_the_wrong_tracer_is_not_called_good(tracer, tmp_path):
    scan = two_sizes.write(tmp_path / "scan.mdf", LETTER, two_sizes.OTHER_KINDS)
    result = image_of(scan, tracer)
    assert result.verdict != "good"
    assert "belongs to this tracer" in result.advice


def test_another_scanner_or_drive_frequency_draws_a_warning(tracer, tmp_path):
    scan = two_sizes.write(tmp_path / "a.mdf", LETTER, changes={"scanner/name": "other"})
    assert "calibrated on the scanner 'test'" in image_of(scan, tracer).warnings[0]
    (slower := tmp_path / "slower.yaml").write_text(
        tracer.read_text().replace("24.5098 kHz, 26.0417 kHz", "5 kHz")
    )
    scan = two_sizes.write(tmp_path / "b.mdf", LETTER)
    assert "drive frequency of 5 kHz" in image_of(scan, slower).warnings[0]


def test_a_gain_that_the_file_lacks_is_fitted(tracer, tmp_path):
    lines = [line for line in tracer.read_text().splitlines() if "gain_y" not in line]
    (short := tmp_path / "short.yaml").write_text("\n".join(lines))
    result = image_of(two_sizes.write(tmp_path / "scan.mdf", LETTER), short)
    assert result.parameters["preprocess.gain"] == pytest.approx([1, -0.7], rel=0.02)


def test_the_true_place_corrects_the_gradient_and_a_mirrored_axis(tmp_path):
    true = {"gradient": reference.GRADIENT * [-1.15, 0.9, 1]}
    point = two_sizes.write_point(tmp_path / "p.mdf", **true)
    path, _ = calibrated(tmp_path, "t", point, places=(tuple(two_sizes.PLACE),))
    result = image_of(two_sizes.write(tmp_path / "scan.mdf", LETTER, **true), path)
    assert result.parameters["preprocess.gradient_scale"][:2] == pytest.approx(
        [1.15, 0.9], abs=0.01
    )
    assert two_sizes.likeness(result, LETTER) > 0.9


def test_a_place_that_no_gradient_explains_is_questioned():
    seen, context = np.array([[6e-3, -4e-3, 0]]), Context()
    with pytest.raises(mpirecon.InputError, match="x and y seem swapped"):
        gradient_correction(seen, seen[:, [1, 0, 2]], (0, 1), context)
    assert gradient_correction(seen, seen / -1.15, (0, 1), context)[0] == pytest.approx(-1.15)
    assert not context.warnings
    gradient_correction(seen, seen / 1.5, (0, 1), context)
    assert "Check --place" in context.warnings[0]


@pytest.mark.parametrize(("rows", "stated"), [([], []), ([6], [[-2, 3, 0]]), ([0, 1], [1, 0])])
def test_a_mistyped_or_swapped_place_is_named(rows, stated):
    true = [[-8, -7], [7, 8], [-6, 6], [8, -5], [0, -9], [-9, 1], [2, 3], [4, -2], [-3, 9]]
    true = np.pad(true, ((0, 0), (0, 1))) * 1e-3
    scatter = np.random.default_rng(0).uniform(-2e-4, 2e-4, true.shape)
    seen, typed = true * [-1.1, 0.95, 1] + [4e-4, -3e-4, 0] + scatter, true.copy()
    typed[rows] = true[stated] if np.ndim(stated) == 1 else np.array(stated) * 1e-3
    found = misplaced(seen, typed, lissajous())
    assert [text.split(" is ")[0] for text in found.values()] == [f"position {n + 1}" for n in rows]


def test_a_diameter_beside_a_tracer_file_is_not_passed_off_as_used(tracer, tmp_path):
    scan = two_sizes.write(tmp_path / "scan.mdf", LETTER)
    given = {"particles.tracer": tracer, "particles.diameter": 15e-9}
    result = mpirecon.reconstruct(scan, parameters=given)
    assert "particles.diameter has no effect" in result.warnings[0]
    assert "particles.diameter" not in result.parameters


def test_a_thick_sample_is_tolerated(tmp_path):
    thick = two_sizes.box(two_sizes.PLACE, (2e-3, 2e-3, 1e-3), (3, 3, 3))
    path, _ = calibrated(tmp_path, "t", two_sizes.write(tmp_path / "p.mdf", thick))
    layers = [(LETTER[0] + [0, 0, z]) for z in (-3.3e-4, 0, 3.3e-4)]
    scan = two_sizes.write(tmp_path / "scan.mdf", (np.vstack(layers), np.tile(LETTER[1], 3) / 3))
    assert two_sizes.likeness(image_of(scan, path), LETTER) > 0.88


def test_a_sample_at_the_centre_is_said_to_tell_too_little(tmp_path):
    point = two_sizes.write_point(tmp_path / "p.mdf", np.array([5e-4, 0, 0]))
    warnings = calibrated(tmp_path, "t", point, places=((5e-4, 0, 0),))[1]
    assert [text[:24] for text in warnings] == [
        "The sample is too near x",
        "The sample is too near y",
        "The sample lies near the",
    ]


def test_a_system_matrix_calibrates_too(tmp_path):
    path, _ = calibrated(tmp_path, "t", two_sizes.write_matrix(tmp_path / "m.mdf"), size=None)
    assert "gradient_scale:" not in path.read_text()
    result = image_of(two_sizes.write(tmp_path / "scan.mdf", LETTER), path)
    assert two_sizes.likeness(result, LETTER) > 0.92


def test_two_tracers_are_told_apart_and_twins_are_not(tracer, tmp_path):
    point = two_sizes.write_point(tmp_path / "p.mdf", kinds=two_sizes.OTHER_KINDS)
    other, _ = calibrated(tmp_path, "other", point, iron=IRON)
    dot = two_sizes.box(np.array([4e-3, 5e-3, 0]), (3e-3, 3e-3, 0), (6, 6, 1))
    both = two_sizes.spectrum(*LETTER) + two_sizes.spectrum(*dot, two_sizes.OTHER_KINDS)
    values = reference.scan_values(both, snr=100, chain=two_sizes.CHAIN)
    scan = reference.write(tmp_path / "scan.mdf", values)
    result = image_of(scan, tracer, other)
    assert (result.tracers, result.verdict) == (("mix", "other"), "good")
    assert min(two_sizes.likeness(result, LETTER, 0), two_sizes.likeness(result, dot, 1)) > 0.85
    assert two_sizes.amount(result) * 1e3 == pytest.approx([2 * IRON, IRON], rel=0.1)
    twins = image_of(two_sizes.write(tmp_path / "one.mdf", LETTER), tracer, tracer)
    assert "too alike" in twins.advice


def test_a_scan_that_is_no_point_is_refused(refused):
    two_sizes.write(Path("letter.mdf"), LETTER)
    message = refused("calibrate", "letter.mdf", "--sample-size", "2mm", "-o", "t.yaml")
    assert "letter.mdf: this is not the scan of one small sample" in message


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "--sample-size 2mm"),
        (["--sample-size", "2"], "2 m is out of range"),
        (["--sample-size", "1,5mm"], "decimals with a point"),
        (["--sample-size", "2mm", "--iron", "5 mm"], "--iron: the unit 'mm' does not fit"),
        (["--sample-size", "2mm", "--place", "1mm,2mm", "--place", "0,0"], "once for each"),
    ],
)
def test_bad_options_are_named(refused, scan, options, message):
    assert message in refused("calibrate", scan, "-o", "t.yaml", *options)
