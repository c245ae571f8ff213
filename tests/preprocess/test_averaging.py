import numpy as np
import pytest

from mpirecon.io.scans import open_scan
from mpirecon.preprocess import averaging
from mpirecon.preprocess.averaging import Averager
from tests.preprocess.screened import DATA, with_frames
from tests.reference import SAMPLES, scan_values, write


@pytest.mark.parametrize("channels", [(0, 1), (1, 2), (0, 2)])
@pytest.mark.parametrize("block", [1, 24 * SAMPLES, 2**20])
def test_any_periods_and_channels_are_picked_and_averaged(tmp_path, monkeypatch, channels, block):
    monkeypatch.setattr(averaging, "BLOCK_SAMPLES", block)
    data = scan_values(frames=20, empty=0)[DATA].reshape(4, 5, 3, SAMPLES)
    values = with_frames(scan_values(), data, 0) | {"acquisition/numPeriodsPerFrame": 5}
    expected = np.fft.rfft(data[:, :, channels]) / SAMPLES
    numbers, tolerance = np.array([19, 0, 3, 8, 9]), 1e-12 * abs(expected).max()
    with open_scan(write(tmp_path / "scan.mdf", values)) as scan:
        source = Averager(scan.recording, np.array([0]), channels).without(np.array([5]))
        picked, means = source.pick(numbers), source.means(np.array([[0], [1], [3]]))
    np.testing.assert_allclose(picked, expected[*np.divmod(numbers, 5)], atol=tolerance)
    by_frame = [periods.mean(axis=0) for periods in (expected[0], expected[1, 1:], expected[3])]
    np.testing.assert_allclose(means[:, 0], by_frame, atol=tolerance)
