"""Choosing a part of an image."""

from dataclasses import replace

import pytest

from mpirecon.commands.selection import tracer_index
from mpirecon.io.formats.hdf5 import open_file
from mpirecon.io.formats.image_file import read_image
from tests.conftest import ROOT

SPELLINGS = ["N\u00e9el", "Ne\u0301el"]


@pytest.mark.parametrize("stored", SPELLINGS)
@pytest.mark.parametrize("typed", SPELLINGS)
def test_a_tracer_is_found_however_its_accents_are_stored(stored, typed):
    with open_file(ROOT / "tests" / "formats" / "image-2.mdf") as file:
        image = replace(read_image(file), names=("blood", stored))
    assert tracer_index(image, typed, "image.mdf") == 1
