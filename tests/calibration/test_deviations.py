"""Stated standard deviations cover the truth as often as they claim."""

from contextlib import ExitStack

import numpy as np
import pytest

from mpirecon.calibration.debye.self_calibration import self_calibrate
from mpirecon.commands.inputs import open_signal
from mpirecon.runtime import running
from tests import reference, two_sizes
from tests.conftest import DIAMETER, QUICK, config_of, sets

pytestmark = pytest.mark.slow
SPECTRUM = two_sizes.spectrum(*two_sizes.letter(), [(1, 20e-9, 2e-6)])


def write(path, seed, snr):
    return reference.write(path, reference.scan_values(SPECTRUM, 3, 12, snr, seed, two_sizes.CHAIN))


def estimates(scan, parameters):
    config = config_of(DIAMETER | parameters)
    with running() as context, ExitStack() as files:
        return self_calibrate(open_signal(files, scan, None, config, context)[0], config, context)


def test_over_seeds_the_errors_have_the_stated_size(tmp_path):
    own, held = [], []
    for seed in range(12):
        first = estimates(write(tmp_path / "weak.mdf", seed, 20), {})
        chain, stated = first.chain, first.deviations
        errors = first.tau[0] - 2e-6, chain.delay[0] - 1.2e-6, chain.gain[1] + 0.7
        own.append(np.divide(errors, (stated.tau, stated.delay, stated.gain[1])))
        saved = {f"preprocess.{name}": getattr(chain, name) for name in ("delay", "phase", "gain")}
        saved |= {f"preprocess.{n}_deviation": getattr(stated, n) for n in ("delay", "phase")}
        second = estimates(write(tmp_path / "strong.mdf", 100 + seed, 1000), saved)
        held.append((second.tau[0] - 2e-6) / second.deviations.tau)
    spreads = np.sqrt(np.mean(np.square(np.c_[own, held]), axis=0))
    assert spreads.min() > 0.4
    assert spreads.max() < 1.6


def test_a_saved_config_marks_what_was_only_assumed(cli, tmp_path):
    reference.write("empty.mdf", reference.scan_values(0 * SPECTRUM))
    options = sets(QUICK | {"particles.diameter": "auto", "particles.model": "debye"})
    assert cli("run", "empty.mdf", "-o", "a.mdf", "--save-config", "a.yaml", *options).status == 0
    text = (tmp_path / "a.yaml").read_text()
    assert "# Its verdict was bad" in text
    assert "was assumed, not measured" in text
    assert "\n  delay:" not in text
    write("scan.mdf", 0, 100)
    assert cli("run", "scan.mdf", "-o", "b.mdf", "--save-config", "b.yaml", *options).status == 0
    text = (tmp_path / "b.yaml").read_text()
    assert all(part in text for part in ("# estimated from the scan", "\n  delay_deviation:"))
    assert cli("run", "scan.mdf", "-o", "c.mdf", "-c", "b.yaml", *sets(QUICK)).status == 0
