"""Finding a rhythm, and sorting frames by its phase."""

import re

import numpy as np
import pytest

import mpirecon
from mpirecon.preprocess.motion.rhythm import find_rhythm
from tests.conftest import sets
from tests.in_vivo.scans import FRAME, SMALL, series
from tests.preprocess.screened import screened
from tests.reference import centroid, coil_spectrum, write

STOPS = np.linspace(0, 6e-3, 25)
ALONG_THE_PATH = np.array([coil_spectrum([[x, 2e-3, 0]], [1], tau=2e-6) for x in STOPS])


def phase_of(count, period, wander=0.05):
    return np.cumsum(1 + wander * np.sin(2 * np.pi * np.arange(count) / count)) / period


def beating(phase):
    return series(ALONG_THE_PATH[np.rint(24 * np.cos(np.pi * phase) ** 4).astype(int)], snr=30)


@pytest.mark.parametrize("period", [3.3, 9.7, 41.0])
def test_a_wandering_phase_is_followed(period):
    phase, rng = phase_of(600, period), np.random.default_rng(0)
    courses = np.outer(np.cos(2 * np.pi * phase), [1, 0.5, 0]) + 0.2 * rng.normal(size=(600, 3))
    lag = find_rhythm(courses).phase - phase
    assert lag.std() < 0.03


@pytest.mark.parametrize("early", [0.2, 0.35])
def test_the_phase_is_followed_through_an_early_beat(early):
    times, rng = np.arange(280), np.random.default_rng(0)
    phase = times / 37 + early * (times > 130)
    courses = np.outer(np.cos(np.pi * phase) ** 4, [1, 0.5]) + 0.03 * rng.normal(size=(280, 2))
    lag = (find_rhythm(courses).phase - phase + 0.5) % 1 - 0.5
    assert abs(lag[abs(times - 130) > 37]).max() < 1 / 16  # half of one of eight states


@pytest.mark.parametrize("shape", ["noise", "walk", "bolus", "step"])
def test_nothing_else_passes_for_a_rhythm(shape):
    times = np.arange(400)[:, None]
    for seed in range(10):
        noise, steps = np.random.default_rng(seed).normal(size=(2, 400, 4))
        slow = {
            "noise": 0,
            "walk": steps.cumsum(axis=0),
            "bolus": 100 * np.exp(-(((times - 30 * seed - 50) / 12) ** 2)),
            "step": 50 * (times > 30 * seed + 50),
        }
        assert find_rhythm(noise + slow[shape]) is None


def test_a_range_chooses_between_heart_and_breath():
    times, rng = np.arange(1000), np.random.default_rng(0)
    breath, heart = 3 * np.cos(2 * np.pi * times / 83), np.cos(2 * np.pi * times / 11.3)
    courses = np.stack([breath + heart, breath - heart], axis=1) + 0.2 * rng.normal(size=(1000, 2))
    assert find_rhythm(courses).mean_rate == pytest.approx(1 / 83, rel=0.02)
    assert find_rhythm(courses, 0.05, 0.2).mean_rate == pytest.approx(1 / 11.3, rel=0.02)


def test_states_come_in_order_of_phase_with_the_rate(cli):
    scan = write("scan.mdf", beating(phase_of(200, 21.3)))
    options = sets(SMALL | {"preprocess.motion_states": 6, "grid.size": 24})
    outcome = cli("run", scan, "-o", "image.mdf", "--report", "report.html", *options)
    assert float(re.search(r"rhythm of (.*) Hz", outcome.err)[1]) == pytest.approx(
        1 / (21.3 * FRAME), 0.01
    )
    image = mpirecon.load("image.mdf")
    expected = 6e-3 * np.cos(np.pi * (np.arange(6) + 0.5) / 6) ** 4
    assert [centroid(image, state)[0] for state in range(6)] == pytest.approx(expected, abs=7e-4)
    with open("report.html", encoding="utf-8") as report:
        assert "The rate of the motion over the scan" in report.read()


def test_an_average_over_a_rhythm_suggests_the_states(tmp_path):
    (fault,) = screened(tmp_path, beating(phase_of(120, 15.2))).signal.faults
    assert "preprocess.motion_states" in fault.remedy


def test_a_scan_without_the_rhythm_is_refused(refused):
    states = "--set=preprocess.motion_states=8"
    still = write("still.mdf", beating(np.zeros(120)))
    assert "has no rhythm" in refused("run", still, "-o", "image.mdf", states)
    scan, rates = write("scan.mdf", beating(phase_of(120, 9.2))), "preprocess.motion_rate=[60, 90]"
    assert "no rhythm from 60 to 90 Hz" in refused(
        "run", scan, "-o", "a.mdf", states, "--set", rates
    )
