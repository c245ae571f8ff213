"""What the verdict, the warnings and the printed estimates say of a scan."""

import numpy as np
import pytest

import mpirecon
from mpirecon.calibration import report
from mpirecon.data.findings import Findings, describe_estimates
from mpirecon.physics.receive_chain import Curve
from tests.conftest import KNOWN, QUICK


@pytest.mark.slow
def test_the_papers_experiment_is_good_at_the_true_tau_and_bad_without(tmp_path):
    mpirecon.simulate(scan := tmp_path / "scan.mdf", config="simulation")
    true, none = (
        mpirecon.reconstruct(scan, config="simulation", parameters={"adapt.tau": tau})
        for tau in (5e-6, 0)
    )
    assert (true.verdict, none.verdict) == ("good", "bad")


@pytest.mark.parametrize("data_term", ["signal", "kernels"])
def test_only_a_method_that_adapts_warns_of_the_adaption(scan, data_term):
    given = QUICK | KNOWN | {"adapt.max_condition": 2, "deconvolve.data_term": data_term}
    warnings = " ".join(mpirecon.reconstruct(scan, parameters=given).warnings)
    assert ("adaption is regularised" in warnings) == (data_term == "kernels")


@pytest.mark.parametrize("polarity", [1, -1])
def test_the_printed_chain_has_its_sign(polarity):
    resolved = {"preprocess.phase": 1.57, "preprocess.polarity": polarity}
    text = describe_estimates(Findings(resolved, {"preprocess.phase": 0.01}))
    assert "phase" in text and ("polarity -1" in text) == (polarity < 0)


def test_a_notch_that_has_moved_does_not_make_the_whole_chain_wrong():
    logarithm = np.r_[5, 4, np.full(38, 0.03)][None].astype(complex)
    curve = Curve(np.geomspace(1e5, 1e7, 40), logarithm, np.full((1, 40), 0.01))
    assert report._off(curve) == pytest.approx(0.03)
