from pathlib import Path

import pytest

from mpirecon.config.loading import assignment_layer, build_config
from tests.images import PLANE, blob, image_of, saved

ADVICE = "write decimals with a point"


@pytest.mark.parametrize(
    "text",
    [
        "adapt: {tau: 2,5 us}",
        "adapt: {tau: 2,5, method: exact}",
        "adapt.tau: 2,5 us",
        "adapt.tau: [2,5 us]",
        "grid.fov: [24,5 mm, 12,5 mm]",
        "preprocess.gain: [1, 0,8]",
    ],
)
def test_a_decimal_comma_in_a_file(refused, scan, text):
    Path("a.yaml").write_text(text)
    assert ADVICE in refused("run", scan, "-o", "a.mdf", "-c", "a.yaml")


def test_a_decimal_comma_on_the_command_line(refused, scan):
    saved("a.mdf", image_of([blob(PLANE, [0, 0, 0])]))
    assert ADVICE in refused("measure", "a.mdf", "--sphere=1mm,2mm,3,5mm")
    assert ADVICE in refused("sweep", scan, "-oout", "--vary=adapt.tau=1us,2,5us")
    assert ADVICE in refused("run", scan, "-ob.mdf", "--set=adapt.tau=[2,5us]")
    assert ADVICE not in refused("run", scan, "-ob.mdf", "--set=grid.size=[8,8,8,8]")


def test_a_list_without_spaces_is_no_decimal():
    config = build_config(assignment_layer(["grid.center=[0,5mm]"]))
    assert config.grid.center == (0, 5e-3)
