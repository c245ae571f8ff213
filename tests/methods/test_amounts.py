"""Amounts in weak frames and in every preset, on scans from the independent scanner."""

import numpy as np
import pytest

import mpirecon
from tests import reference
from tests.conftest import KNOWN
from tests.reference import scan_values, write

EACH = KNOWN | {"preprocess.frames_per_image": 1, "preprocess.polarity": 1}
PRESETS = [None, "fast", "realtime"]
VOXEL = 0.48e-3**2 * 1e-3
DISC = np.array([[x, y, 0] for x in range(-2, 3) for y in range(-2, 3)]) * 0.5e-3
FIRST, SECOND = (
    reference.coil_spectrum(DISC + point, np.full(len(DISC), 1 / len(DISC)), tau=2e-6)
    for point in reference.POINTS
)
DECAY = 0.5 ** np.linspace(0, 4, 48)
RIGHT = np.subtract.outer(np.arange(50), np.arange(50))[..., None] > 0  # holds the first dot


def series_of(path, first, second, config, snr):
    spectra = (first[:, None, None] * FIRST + second[:, None, None] * SECOND)[:, None]
    scan = write(path / "scan.mdf", scan_values(spectra, len(first), empty=100, snr=snr))
    return mpirecon.reconstruct(scan, config=config, parameters=EACH)


@pytest.mark.parametrize("config", PRESETS)
@pytest.mark.slow
def test_a_wash_out_is_followed_down_to_a_sixteenth(tmp_path, config):
    series = series_of(tmp_path, DECAY, 0 * DECAY, config, snr=4)
    totals, stated = series.data.sum(axis=(1, 2, 3)) * VOXEL, series.measure()["total_sd"] * 1e-3
    assert totals[:12].mean() == pytest.approx(DECAY[:12].mean(), rel=0.05)
    assert totals[-16:].mean() == pytest.approx(DECAY[-16:].mean(), rel=0.15)
    assert np.mean(abs(totals - DECAY) < 2 * stated) > 0.85
    assert stated < 0.06
    assert config == "realtime" or series.data.min() >= 0


@pytest.mark.parametrize("config", PRESETS)
@pytest.mark.slow
def test_two_weak_regions_keep_their_own_curves(tmp_path, config):
    series = series_of(tmp_path, DECAY, np.full(len(DECAY), 0.2), config, snr=4)
    first, second = ((series.data * side).sum(axis=(1, 2, 3)) * VOXEL for side in (RIGHT, ~RIGHT))
    assert first[-16:].mean() == pytest.approx(DECAY[-16:].mean(), rel=0.2)
    assert second[-16:].mean() == pytest.approx(0.2, rel=0.2)


@pytest.mark.parametrize("config", PRESETS)
@pytest.mark.slow
def test_a_lone_sample_reads_as_its_amount(tmp_path, config):
    image = series_of(tmp_path, np.ones(1), np.zeros(1), config, snr=6)
    assert image.data.sum() * VOXEL == pytest.approx(1, rel=0.06)
