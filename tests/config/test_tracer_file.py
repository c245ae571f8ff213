"""Tracer files, as written and as people change them."""

import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from mpirecon.commands.calibrate import Outcome, calibration_outputs, write_calibration
from mpirecon.config.tracer_file import read_tracer_text
from mpirecon.data.tracer_calibration import TracerCalibration
from mpirecon.errors import InputError
from mpirecon.io.formats.saved_config import scanner_settings
from mpirecon.io.formats.tracer_arrays import read_tracer
from mpirecon.io.formats.tracer_text import tracer_as_yaml
from mpirecon.physics.particles import Species, Tracer
from tests.conftest import KNOWN, ROOT, config_of, sets

RELEASED = ROOT / "tests" / "formats" / "tracer-1.yaml"
WITH_ARRAYS = RELEASED.with_name("tracer-2.yaml")
WHOLE = RELEASED.with_name("tracer-3.yaml")


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tracer") / "tracer.yaml"


def test_format_1_opens_whole():
    found = read_tracer(RELEASED)
    assert found.tracer.species == (
        Species(16e-9, 0.5, tau=3e-7),
        Species(24e-9, 0.25, "neel", anisotropy=5400, exponent=0.4),
        Species(21e-9, 0.125, "brown", 5e-6),
        Species(20e-9, 0.125, "neel", anisotropy=2000, easy_axis=(0.6, 0.8, 0)),
    )
    assert (found.name, found.scanner, found.gains) == ("blood pool", "lab", {0: 1, 1: -0.8})
    assert (found.delay, found.iron_factor, found.static_field) == (1.6e-6, 2e-9, 7.2e-3)
    assert found.drive_frequencies == (24.5e3, 26e3)


def test_its_settings_are_defaults():
    assert config_of({"particles.tracer": RELEASED}).preprocess.flip_axes == ("x",)
    own = config_of({"particles.tracer": RELEASED, "preprocess.flip_axes": "y"}).preprocess
    assert (own.flip_axes, own.gradient_scale) == (("y",), (1.15, 1.15, 1))


def test_tracers_that_correct_the_scanner_differently_are_refused(path):
    path.write_text("kinds: [{diameter: 20 nm}]\npreprocess: {gradient_scale: [1.13, 1.16, 1]}")
    both = {"particles.tracer": [RELEASED, path]}
    assert config_of(both).preprocess.gradient_scale == (1.15, 1.15, 1)
    path.write_text("kinds: [{diameter: 20 nm}]\npreprocess: {flip_axes: []}")
    with pytest.raises(InputError, match=r"tracer\.yaml.*flip_axes differs from .*tracer-1\.yaml"):
        config_of(both)
    assert config_of(both | {"preprocess.flip_axes": "y"}).preprocess.flip_axes == ("y",)


def test_a_saved_config_leaves_the_corrections_to_the_tracer_file():
    config = config_of({"particles.tracer": RELEASED, "preprocess.channels": "x"})
    assert list(scanner_settings(config)) == ["channels"]


def test_a_tracer_file_is_known_wherever_it_is_given(cli, refused, scan):
    assert "blood pool acts like" in cli("inspect", RELEASED).out
    for option in ("-c", "--system-matrix", "--background"):
        assert "--tracer" in refused("run", scan, "-o", "o.mdf", option, RELEASED, *sets(KNOWN))


def test_tracer_and_parameter_files_do_not_replace_each_other(refused, scan):
    shutil.copy(RELEASED, "tracer.yaml")
    Path("own.yaml").write_text("particles.diameter: 20 nm")
    assert "would be lost" in refused("run", scan, "-o", "o.mdf", "--save-config", "tracer.yaml")
    assert "would be lost" in refused("calibrate", scan, "--sample-size", "2mm", "-o", "own.yaml")


@given(st.text(st.characters(categories="LNPS"), min_size=1, max_size=200), st.floats(8e-9, 4e-8))
def test_any_name_and_note_survive_writing(path, name, diameter):
    written = TracerCalibration(name, Tracer((Species(diameter),)), 0, 0, {0: 1}, name, (25e3,))
    path.write_text(tracer_as_yaml(written, {}, [f"{name}\nkinds: 1"]), "utf-8")
    found = read_tracer_text(path)[0]
    assert (found.name, found.scanner) == (name, name)
    assert found.tracer.diameter == pytest.approx(diameter, abs=1e-12)


@given(st.integers(0, 700), st.integers(0, 12), st.text(":-[]{}, \n0a.", max_size=4))
def test_a_damaged_file_is_read_or_refused_by_name(path, start, length, insertion):
    text = RELEASED.read_text()
    path.write_text(text[:start] + insertion + text[start + length :])
    try:
        assert sum(kind.share for kind in read_tracer(path).tracer.species) == pytest.approx(1)
    except InputError as error:
        assert str(error).startswith(str(path))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("particles:\n  diameter: 20 nm", "goes with -c"),
        ("kinds:\n  - diameter: 20", "line 2: diameter: 20 m is out of range"),
        ("kinds:\n  - {diamter: 20 nm}", "line 2: unknown key 'diamter'; did you mean diameter"),
        ("kinds:\n  - {diameter: 20 nm, relaxation: brown}", "line 2: a brown kind needs a tau"),
        ("format: 4\nkinds: [{diameter: 20 nm}]", "line 1: format 4 is from a later release"),
        ("format: 3\nkinds: [{diameter: 20 nm}]", "at its end are missing"),
    ],
)
def test_mistakes_are_named(path, text, message):
    path.write_text(text)
    with pytest.raises(InputError, match=message):
        read_tracer(path)


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: yaml.safe_dump(yaml.safe_load(text)).encode(),
    ],
)
def test_format_3_holds_its_arrays_however_it_is_saved(path, saved):
    path.write_bytes(saved(WHOLE.read_text("utf-8")))
    found, expected = read_tracer(path), read_tracer(WITH_ARRAYS)
    np.testing.assert_array_equal(found.curve.logarithm, expected.curve.logarithm)
    np.testing.assert_array_equal(found.remainder.weights, expected.remainder.weights)


def test_arrays_that_are_cut_short_are_refused(path):
    path.write_bytes(WHOLE.read_bytes()[:-200])
    with pytest.raises(InputError, match=r"line \d+: the arrays are damaged or cut short"):
        read_tracer(path)


def test_a_new_calibration_leaves_a_renamed_one_whole(tmp_path):
    shutil.copy(WITH_ARRAYS, monday := tmp_path / "monday.yaml")
    shutil.copy(WITH_ARRAYS.with_suffix(".arrays.h5"), tmp_path)
    other = replace(read_tracer(WHOLE), remainder=None)
    outputs, paths = calibration_outputs(tmp_path / WITH_ARRAYS.name, [], False)
    with outputs:
        write_calibration(outputs, paths, Outcome(other, [], (np.ones(1), np.ones(1))))
    assert [read_tracer(file).remainder is None for file in (monday, *paths)] == [False, True]


def test_a_pair_of_format_2_opens_through_links(tmp_path):
    for number, file in enumerate([WITH_ARRAYS, WITH_ARRAYS.with_suffix(".arrays.h5")]):
        (store := tmp_path / str(number)).mkdir()
        (tmp_path / file.name).symlink_to(shutil.copy(file, store / "key"))
    (tmp_path / "0" / "alone.yaml").symlink_to(WITH_ARRAYS)
    for link in (WITH_ARRAYS.name, "0/alone.yaml"):
        assert read_tracer(tmp_path / link).remainder is not None


def test_arrays_that_are_missing_foreign_or_damaged_are_refused(refused, scan):
    def message():
        return refused("run", scan, "-o", "o.mdf", "--tracer", WITH_ARRAYS.name)

    arrays = WITH_ARRAYS.with_suffix(".arrays.h5")
    shutil.copy(WITH_ARRAYS, ".")
    assert f"{arrays.name} is missing" in message()
    shutil.copy(arrays, ".")
    assert read_tracer(Path(WITH_ARRAYS.name)).remainder is not None
    with h5py.File(arrays.name, "a") as file:
        file["curve/logarithm"][0, 0] += 0.01
    assert "belongs to another calibration" in message()
    shutil.copy(scan, arrays.name)
    assert "belongs to another calibration" in message()
    Path(arrays.name).write_bytes(arrays.read_bytes()[:5000])
    assert arrays.name in message()


@pytest.mark.parametrize(
    ("option", "message"),
    [
        (f"--tracer={RELEASED}", "but a tracer file is given too"),
        ("--system-matrix=matrix.mdf", "but a system matrix is given too"),
        ("--set=deconvolve.data_term=kernels", "keeps the paper's model"),
    ],
)
def test_a_scanner_file_goes_with_no_other_model(refused, scan, option, message):
    assert message in refused("run", scan, "-o", "o.mdf", "--scanner", RELEASED, option)


def test_a_fault_below_the_arrays_names_its_line(path):
    text = WHOLE.read_text("utf-8").rstrip() + "\nnmae: a"
    path.write_text(text, "utf-8")
    with pytest.raises(InputError, match=f"line {len(text.splitlines())}: unknown key 'nmae'"):
        read_tracer_text(path)
