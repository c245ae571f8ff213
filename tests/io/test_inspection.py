"""What `inspect` says first of each kind of file."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.io.paravision import write_calibration
from tests.reference import scan_values, write

FORMATS = Path(__file__).parents[1] / "formats"


def facts_of(cli, path):
    return json.loads(cli("inspect", path, "--json").out)


def test_a_scan(cli, scan):
    assert cli("inspect", scan).out.splitlines()[1:4] == [
        "kind: scan",
        "summary: A simulated 2D scan of 24 x 24 mm with 3 frames and 5 empty frames.",
        "reconstructable: yes",
    ]


def test_what_a_scan_lacks(cli):
    lacking = ["measurement/isBackgroundFrame", "acquisition/receiver/transferFunction"]
    write("scan.mdf", scan_values() | dict.fromkeys(lacking) | {"experiment/isSimulation": 0})
    background, transfer_function = facts_of(cli, "scan.mdf")["advice"]
    assert "--background" in background
    assert "analog_transfer_function" in transfer_function


@pytest.mark.parametrize(("shape", "rotation"), [((4, 1), "from period"), ((1, 4), "within each")])
def test_a_line_scanner(cli, shape, rotation):
    across = [[np.cos(angle), np.sin(angle), 0] for angle in np.arange(4) * np.pi / 4]
    gradients = np.array([np.outer(e, e) - np.diag([0, 0, 1]) for e in across])
    values = scan_values()
    values |= {
        "scanner/topology": "FFL",
        "acquisition/gradient": gradients.reshape(*shape, 3, 3),
        "acquisition/offsetField": None,
        "acquisition/numPeriodsPerFrame": shape[0],
        "measurement/data": values["measurement/data"].repeat(shape[0], axis=1),
    }
    facts = facts_of(cli, write("line.mdf", values))
    assert "field-free-line scan" in facts["summary"]
    assert (facts["line_angles"], facts["problems"], facts["inconsistencies"]) == (4, [], [])
    assert facts["line_rotation"].startswith(rotation)


def test_a_bruker_calibration(cli):
    write_calibration(Path("9"), processed=True)
    facts = facts_of(cli, "9")
    assert facts["summary"] == "A 2D calibration at 12 positions with 5 empty frames."
    assert (facts["format"], facts["problems"]) == ("Bruker ParaVision", [])
    assert facts["lowest_position_m"] == pytest.approx([-3e-3, -2e-3, -1e-3])


def test_an_image_of_two_tracers(cli):
    facts = facts_of(cli, FORMATS / "image-2.mdf")
    assert list(facts)[1:5] == ["kind", "summary", "verdict", "advice"]
    amounts = {tracer["name"]: tracer["integral_unit_litres"] for tracer in facts["tracers"]}
    assert amounts == pytest.approx({"blood": 1.5, "catheter": 0.75})
    assert facts["integral_unit_litres"] == pytest.approx(2.25)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("kinds:\n  - diameter: 20 nm\n\ttau: 1 us\n", "a.YML, line 3: indented with a tab"),
        ("kinds: [{diameter: 20 nm}\n", "not valid YAML"),
        ("", "a.YML: is empty"),
        ("grid: {size: 20}\n", "a parameter file goes with -c"),
    ],
)
def test_a_faulty_yaml_file_gets_the_message_of_its_reader(refused, text, message):
    Path("a.YML").write_text(text)
    assert message in refused("inspect", "a.YML")
