import json
import os
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.conftest import KNOWN, QUICK, sets
from tests.reference import scan_values, write

BASE = scan_values()
DATA = "measurement/data"
DRIVE, RECEIVER = "acquisition/drivefield/", "acquisition/receiver/"
TF = RECEIVER + "transferFunction"
WITH_NAN = BASE[DATA].copy()
WITH_NAN[1, 0, 0, 5] = np.nan
FAULTS = [
    ({DATA: None}, "/measurement/data is missing"),
    ({DATA: BASE[DATA].T}, "/measurement/data has shape (1632, 3, 1, 8)"),
    (
        {DATA: WITH_NAN},
        "/measurement/data holds NaN, infinity or an implausibly large value in frame 2",
    ),
    ({DATA: np.fft.rfft(BASE[DATA])}, "isFourierTransformed is 0"),
    ({"measurement/isBackgroundFrame": np.ones(8)}, "no foreground frames"),
    ({"measurement/isBackgroundFrame": np.zeros(7)}, "has 7 entries for 8 frames"),
    (
        {"measurement/isFramePermutation": 1, "measurement/framePermutation": np.arange(8)},
        "counting from 1",
    ),
    ({DATA: np.full((8, 1, 3, 1632), b"0")}, "holds text, not numbers"),
    ({DATA: np.zeros((8, 1, 3, 1632), bool)}, "holds values of type bool"),
    ({DRIVE + "strength": np.ones((5, 20)) / 100}, "strength has shape (5, 20)"),
    ({DRIVE + "phase": np.ones((2, 2))}, "has shape (2, 2), not that of strength, (1, 3, 1)"),
    ({DATA: BASE[DATA][:, :, :1], RECEIVER + "numChannels": 1, TF: None}, "to [x] or [y]"),
    ({"acquisition/gradient": None}, "preprocess.gradient="),
    ({"acquisition/gradient": np.zeros((1, 3))}, "/acquisition/gradient is zero"),
    ({"acquisition/gradient": [1.0, 0, 0]}, "does not give a field-free line"),
    ({"scanner/topology": "MPS"}, "spectrometer"),
    ({DRIVE + "strength": [[[12.0], [12], [0]]]}, "not mT"),
    ({DRIVE + "waveform": "custom"}, "only sine and triangle"),
    ({DRIVE + "divider": [100, 96, 99]}, "must be whole"),
    ({RECEIVER + "numSamplingPoints": 10**12}, "outside the limits"),
    ({RECEIVER + "transferFunction": np.ones((3, 5))}, "transferFunction has shape (3, 5)"),
]


@pytest.mark.parametrize(("change", "cause"), FAULTS, ids=[cause for _, cause in FAULTS])
def test_run_refuses_and_inspect_explains(cli, refused, change, cause):
    write("bad.mdf", BASE | change)
    message = refused("run", "bad.mdf", "-o", "new/out.mdf")
    assert message.startswith("error: bad.mdf: /")
    assert cause in message
    outcome = cli("inspect", "bad.mdf", "--json")
    facts = json.loads(outcome.out)
    assert (outcome.status, facts["reconstructable"]) == (0, False)
    assert any(cause in problem for problem in facts["problems"])


def test_files_that_are_no_mdf(refused, scan):
    Path("text.mdf").write_text("hello")
    Path("cut.mdf").write_bytes(scan.read_bytes()[:50_000])
    write("other.mdf", {"something": 1})
    causes = {
        "text.mdf": "not an HDF5",
        "cut.mdf": "truncated",
        "other.mdf": "not an MDF scan",
        "no.mdf": "no such file",
        ".": "is a folder",
    }
    for name, cause in causes.items():
        assert cause in refused("run", name, "-o", "out.mdf")
        assert cause in refused("inspect", name)


@pytest.mark.parametrize(
    ("change", "place"),
    [
        ({DRIVE + "strength": [[[6e-3], [12e-3], [0]]]}, "strength"),
        ({DRIVE + "divider": [96, 102, 99]}, "divider"),
        ({"measurement/isTransferFunctionCorrected": 1}, "isTransferFunctionCorrected"),
    ],
)
def test_a_background_of_another_sequence(refused, scan, change, place):
    write("empty.mdf", BASE | change)
    message = refused("run", scan, "--background", "empty.mdf", "-o", "out.mdf")
    assert "does not belong with" in message
    assert place in message


@pytest.mark.parametrize(
    ("parameters", "cause"),
    [
        ({"grid.size": 1000, "grid.fov": "1 mm"}, "over the limit"),
        ({"grid.size": [8, 8, 8]}, "2 image axes"),
        ({"grid.center": "1 m"}, "misses the trajectory"),
        ({"preprocess.frames": [1, 9]}, "3 foreground frame"),
        ({"preprocess.frames_per_image": 4}, "only 3 foreground"),
        ({"preprocess.gradient": [1, 0, 0]}, "neither a field-free point nor a line"),
        ({"preprocess.gradient": [1, 1]}, "3 or 9 numbers"),
        ({"preprocess.offsets": [[0, 0, 0], [0.01, 0, 0]]}, "do not divide evenly"),
        ({"preprocess.receivers": "[y, x]"}, "stores 3 channel"),
        ({"preprocess.receivers": "[x, x, z]"}, "none twice"),
        ({"particles.system_matrix": "absent.mdf"}, "no such file"),
        ({"preprocess.patches": 2}, "1 patch"),
        ({"preprocess.snr_threshold": 1e6}, "leaves no frequency"),
        ({"preprocess.background": "interpolate"}, "two or more blocks"),
        ({"preprocess.snr_file": "absent.mdf"}, "no such file"),
        ({"preprocess.channels": "[x, y, z]", "adapt.tau": [0, 0]}, "2 values do not fit"),
        (
            {"preprocess.channels": "x", "deconvolve.data_term": "trace", "grid.size": 8},
            "the trace needs",
        ),
    ],
)
def test_parameters_that_do_not_suit_the_scan(refused, scan, parameters, cause):
    Path("c.yaml").write_text("".join(f"{key}: {value}\n" for key, value in parameters.items()))
    message = refused("run", scan, "-c", "c.yaml", "-o", "out.mdf")
    assert cause in message
    assert "c.yaml, line" in message


def test_a_locked_file(refused, scan):
    Path("scan.mdf").write_bytes(scan.read_bytes())
    code = "import h5py; f = h5py.File('scan.mdf', 'a'); print(flush=True); input()"
    with subprocess.Popen(
        [sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as writer:
        writer.stdout.readline()
        message = refused("run", "scan.mdf", "-o", "out.mdf")
        writer.communicate(b"\n")
    assert "HDF5_USE_FILE_LOCKING" in message


def test_no_input_is_overwritten(refused, scan):
    Path("scan.mdf").write_bytes(scan.read_bytes())
    Path("c.yaml").write_text("grid.size: 8")
    os.link("scan.mdf", "hard.mdf")
    os.symlink("scan.mdf", "picture.png")
    for output in (
        ["scan.mdf"],
        ["hard.mdf"],
        ["out.mdf", "--export", "picture.png"],
        ["out.mdf", "--save-config", "c.yaml"],
    ):
        assert "is an input" in refused("run", "scan.mdf", "-c", "c.yaml", "-o", *output)
    write("measured.mdf", BASE | {"experiment/isSimulation": 0})
    assert "measured scan" in refused("run", "scan.mdf", "-o", "measured.mdf")
    assert "its own background" in refused(
        "run", "scan.mdf", "--background", "hard.mdf", "-o", "out.mdf"
    )
    assert Path("scan.mdf").read_bytes() == scan.read_bytes()


def test_text_from_a_file_cannot_steer_the_terminal(cli):
    write("$\\frac$.mdf", BASE | {"study/name": "\x1b[2J[red]x", RECEIVER + "unit": "$\\bad{$<b>"})
    assert "study: \\x1b[2J[red]x" in cli("inspect", "$\\frac$.mdf").out
    assert cli("run", "$\\frac$.mdf", "-o", "out.mdf", *sets(QUICK)).status == 0


DAMAGE = st.sampled_from(
    [
        None,
        "text",
        h5py.Empty("f4"),
        np.zeros(0),
        0,
        -1,
        0.5,
        3,
        1e300,
        np.nan,
        1j,
        np.ones((2, 2)),
        np.ones((3, 1, 1)),
        np.zeros(1, "i4,i4,i4"),
    ]
) | st.sampled_from(
    [
        np.transpose,
        np.negative,
        np.zeros_like,
        np.ravel,
        lambda value: value * 1e20,
        lambda value: value * 1e-20,
        lambda value: value[..., :1],
    ]
)


BRIEF = {"deconvolve.iterations": 3, "output.picture": False}


def assert_survives(cli, command):
    """Any other exception would surface, as the tests run with MPIRECON_DEBUG."""
    Path("out.h5").unlink(missing_ok=True)
    assert cli("inspect", "bad.h5").status in (0, 2)
    outcome = cli(*command, "bad.h5", "-o", "out.h5")
    assert (outcome.status, Path("out.h5").exists()) in ((0, True), (2, False))


def damaged(values, name, damage):
    numeric = np.ndim(values[name]) and np.asarray(values[name]).dtype.kind in "ifc"
    return values | {
        name: (damage(np.asarray(values[name])) if numeric else None)
        if callable(damage)
        else damage
    }


@settings(max_examples=50)
@given(
    st.sampled_from(sorted(name for name in BASE if not name.startswith(("study", "scanner")))),
    DAMAGE,
)
@pytest.mark.slow
def test_damaged_datasets_never_crash(cli, name, damage):
    write("bad.h5", damaged(BASE, name, damage))
    assert_survives(cli, ["run", *sets(KNOWN | QUICK | BRIEF | {"grid.size": 10})])


@given(st.integers(0, 9000), st.binary(min_size=1, max_size=16))
@pytest.mark.slow
def test_damaged_bytes_never_crash(cli, scan, place, junk):
    content = scan.read_bytes()
    Path("bad.h5").write_bytes(content[:place] + junk + content[place + len(junk) :])
    assert_survives(cli, ["preprocess", *sets(KNOWN | BRIEF)])


@settings(max_examples=40)
@given(st.sampled_from(["core-1.h5", "core-2.h5"]), st.data(), DAMAGE)
@pytest.mark.slow
def test_damaged_intermediates_never_crash(cli, fixture, data, damage):
    values = {}
    with h5py.File(Path(__file__).parents[1] / "formats" / fixture) as file:
        file.visititems(
            lambda name, item: (
                values.update({name: item[()]}) if isinstance(item, h5py.Dataset) else None
            )
        )
    name = data.draw(st.sampled_from([name for name in values if not name.startswith("header")]))
    write("bad.h5", damaged(values, name, damage))
    assert_survives(cli, ["deconvolve", *sets(BRIEF)])
