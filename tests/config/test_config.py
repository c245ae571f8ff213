import codecs
import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mpirecon import InputError
from mpirecon.config.loading import (
    assignment_layer,
    build_config,
    file_layer,
    mapping_layer,
    stock_configs,
)
from mpirecon.config.model import KEYS
from mpirecon.config.reference import defaults_as_yaml

TEXT = "# 20 °C\nadapt:\n  tau: 2 µs\ncore:\n  cg_max_iterations: 15e3\n  gamma: 1e-6\n"


@pytest.fixture
def load(tmp_path):
    def load(content, *assignments):
        path = tmp_path / "c.yaml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return build_config(file_layer(path), assignment_layer(assignments))

    return load


@pytest.mark.parametrize(
    "content",
    [
        *(
            TEXT.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ),
        codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        f"```yaml\n{TEXT}```\n",
        TEXT.replace("  ", "\t"),
        TEXT.replace(" ", "\xa0"),
        TEXT.replace("2 µs", "“2 µs”"),
        f"---\n{TEXT}grid:\n...\n",
        "adapt.tau: [2e-6]\ncore: {cg_max_iterations: 15_000, gamma: '.000001'}",
    ],
)
def test_files_as_people_save_them(load, content):
    config = load(content)
    assert (config.adapt.tau, config.core.cg_max_iterations, config.core.gamma) == (
        (2e-6,),
        15000,
        1e-6,
    )


@pytest.mark.parametrize(
    ("assignment", "value"),
    [
        ("particles.diameter=21 nm", 21e-9),
        ("particles.temperature=20 °C", 293.15),
        ("particles.saturation_magnetization=474kA/m", 4.74e5),
        ("preprocess.phase=180 deg", (pytest.approx(3.14159265),)),
        ("preprocess.channels=y", ("y",)),
        ("preprocess.flip_axes=[]", ()),
        ("preprocess.analog_transfer_function=No", False),
        ("deconvolve.iterations=010", 10),
        ("deconvolve.denoiser=TV", "tv"),
        ("grid.fov=[34 mm, 3cm]", (0.034, 0.03)),
    ],
)
def test_values(load, assignment, value):
    assert load("", assignment).values()[assignment.partition("=")[0]] == value


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("particles:\n  diameter: 21", "line 2: particles.diameter: 21 m is out of range"),
        (
            "particles:\n\n  diamter: 21 nm",
            "line 3: unknown key .* did you mean particles.diameter",
        ),
        ("tau: 1e-6", "did you mean adapt.tau"),
        ("adapt:\n  tau: 2 nm", "line 2: adapt.tau: the unit 'nm' does not fit"),
        ("adapt:\n  tau: 1,5e-6", "line 2: adapt.tau: the comma"),
        ("adapt:\n  tau:", "line 2: adapt.tau"),
        ("adapt:\n  tau: .nan", "line 2: adapt.tau"),
        ("adapt:\n  tau: 0\n  tau: 1e-6", "line 3: tau is also set at .*line 2"),
        ("adapt:\n  tau: 0\nadapt.tau: 1e-6", "line 3: adapt.tau is also set"),
        ("adapt:\n  tau: 0\n\tmethod: spectral", "line 3: indented with a tab"),
        ("adapt: 3", "line 1: adapt is a section"),
        ("adapt: [", "not valid YAML"),
        ("core: {}\n---\nadapt: {tau: 0}\n---\nadapt: {tau: 0}", "second YAML document"),
        ("grid:\n  size: 50.5", "not a whole number"),
        ("grid:\n  size: [100000, 100000]", "out of range"),
        ("preprocess:\n  frames: [5, 2]", "line 2: preprocess.frames: the first frame is after"),
        ("deconvolve:\n  beta: [[1, 0]]", "line 2: deconvolve.beta: it needs"),
        ("a: " + "[" * 5000, "nested over the limit"),
        ("a: &a [*a]", "over the limit"),
        (
            "a: &a0 [x]\n" + "".join(f"b{n}: &a{n + 1} [{f'*a{n},' * 9}]\n" for n in range(12)),
            "over the limit",
        ),
        ("#" * 2**21, "over the limit"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_faults_name_their_place(load, content, message):
    with pytest.raises(InputError, match=f"c.yaml.*{message}"):
        load(content)


def test_set_overrides_the_file_and_paths_start_beside_it(load, tmp_path):
    config = load(
        "adapt: {tau: 0, method: recurrence}\npreprocess.snr_file: s.mdf", "adapt.tau=1us"
    )
    assert (config.adapt.tau, config.adapt.method) == ((1e-6,), "recurrence")
    assert config.preprocess.snr_file == str(tmp_path / "s.mdf")


def test_printed_configs_load(load, cli):
    assert load(defaults_as_yaml()) == build_config()
    assert set(stock_configs()) >= {"dot", "icecream", "realtime", "simulation", "spiral"}
    for name in stock_configs():
        assert name in cli("config").out
        assert load(cli("config", name).out) == build_config(file_layer(name)) != build_config()


@given(st.floats(2, 200), st.sampled_from(["{!r} nm", "{!r}e-9", "{!r}e-3 um"]))
def test_any_diameter_in_any_spelling(value, spelling):
    config = build_config(assignment_layer([f"particles.diameter={spelling.format(value)}"]))
    assert config.particles.diameter == pytest.approx(value * 1e-9, rel=1e-12)


@settings(max_examples=300)
@given(
    st.lists(
        st.tuples(
            st.integers(0, 700),
            st.integers(0, 9),
            st.binary(max_size=3) | st.sampled_from([*map(str.encode, "[]{}:-&*!|>'\"\\\n\t,?%")]),
        ),
        min_size=1,
        max_size=4,
    )
)
def test_damaged_files_load_or_are_refused(load, edits):
    content = stock_configs()["spiral"].read_bytes()
    for start, length, insert in edits:
        content = content[:start] + insert + content[start + length :]
    try:
        diameter = load(content).particles.diameter
        assert diameter == "auto" or diameter > 0
    except InputError as error:
        assert "c.yaml" in str(error)


@settings(max_examples=300)
@given(
    st.sampled_from([*KEYS]),
    st.text("0123456789.e-+[]{},: naxyutos\"'", max_size=12) | st.text(max_size=5),
)
def test_any_assignment_is_taken_or_refused(key, text):
    with contextlib.suppress(InputError):
        assert build_config(assignment_layer([f"{key}={text}"])).locations == {key: "--set"}


def test_several_files_and_python_values(tmp_path):
    (tmp_path / "c.yaml").write_text("adapt.tau: 0\ndeconvolve.denoiser: tv")
    arrays = mapping_layer({"grid": {"size": np.array([8, 9])}}, "parameters")
    config = build_config(file_layer(tmp_path / "c.yaml", "realtime"), arrays)
    assert (config.adapt.tau, config.deconvolve.denoiser, config.grid.size) == ((0,), None, (8, 9))


def test_parameters_without_effect_are_reported(cli):
    assert "mean simulate.tau?" in cli("simulate", "-o", "s.mdf", "--set", "adapt.tau=0").err
    options = ["--set=core.gamma=1e-6", "--set=grid.size=8", "--set=particles.diameter=21nm"]
    assert "do not change the image" in cli("run", "s.mdf", "-o", "out.mdf", *options).err
