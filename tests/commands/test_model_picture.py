"""The figure of a tracer file."""

from pathlib import Path

import numpy as np

from tests.commands.test_stage_files import write_tracer
from tests.figures.test_pictures import svg


def test_chosen_system_functions_and_the_point_spread(cli, refused, scan):
    write_tracer("tracer.yaml", "")
    options = ["tracer.yaml", "--like", scan, "--set=grid.size=12"]
    texts, rasters = svg(cli, *options, "--frequency=49kHz", "--point=5mm,-3mm")
    second_harmonic, _, spread = rasters
    assert "x, 49.0 kHz" in texts
    assert np.argsort(second_harmonic[6].sum(axis=1))[:2].tolist() in ([5, 6], [6, 5])  # its node
    assert np.unravel_index(spread[..., 1].argmin(), (12, 12)) == (4, 8)
    Path("figure.svg").unlink()
    assert "outside" in refused("export", *options, "--point=5cm,0", "-o", "a.png")
    assert "--like" in refused("export", "tracer.yaml", "-o", "a.png")
