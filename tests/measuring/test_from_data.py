"""Amounts, deviations and detection limits from the data, on scans from the independent scanner."""

import json
from contextlib import ExitStack
from dataclasses import replace

import h5py
import numpy as np
import pytest

from mpirecon.commands.inputs import open_signal
from mpirecon.context import Context
from mpirecon.data.condensed_scan import CondensedScan
from mpirecon.data.frames import Frames
from mpirecon.io.store.cache import DiskCache
from mpirecon.measuring import regions
from mpirecon.measuring.condensing import _for_hidden_error, condense
from mpirecon.measuring.counting import count, count_total
from mpirecon.measuring.estimator import Estimator
from mpirecon.measuring.scene import SceneFit
from mpirecon.pipeline import Pipeline
from tests import reference
from tests.conftest import KNOWN, config_of, sets
from tests.images import PLANE, image_of

GIVEN = KNOWN | {"preprocess.polarity": 1}
SOURCE = np.array([5.3e-3, -2.6e-3, 0])
ORGAN = np.array([[x, y, 0] for x in range(-16, -7) for y in range(-6, 7)]) * 0.5e-3
EMPTY = [(x, y) for x in (-7, 0, 7) for y in (-8, 7)]
SNR, FRAMES, EMPTY_FRAMES = 30, 4, 40


def matched_deviation():
    """Of a source at a known place with the true model, from the harmonics above the first."""
    level = np.fft.irfft(reference.coil_spectrum()).std() / SNR
    signal = reference.coil_spectrum([SOURCE], [1], tau=2e-6)[:2, 25:]
    variance = level**2 * reference.SAMPLES * (1 / FRAMES + 1 / EMPTY_FRAMES) / 2
    return np.sqrt(variance / np.sum(abs(signal) ** 2))


FAINT = 8 * matched_deviation()


def scan_of(path, points, amounts, seed=0, **model):
    spectrum = reference.coil_spectrum(points, amounts, tau=2e-6, **model)
    return reference.write(path, reference.scan_values(spectrum, FRAMES, EMPTY_FRAMES, SNR, seed))


def measurable(path):
    """An image that has nothing but its data, in units of the independent scanner's amounts."""
    config, context = config_of(GIVEN), Context(cache=DiskCache())
    with ExitStack() as files:
        pipeline = Pipeline(open_signal(files, path, None, config, context)[0], config, context)
        estimator, *_ = condense(pipeline.signal, pipeline.choice, pipeline.grid, np.ones(1), 1)
    grid = pipeline.grid
    return image_of(np.zeros((1, *grid.size)), grid, condensed=estimator.scan)


def in_spheres(image, places):
    spheres = [regions.sphere("", image.grid, np.r_[x, y, 0] * 1e-3, 3e-3) for x, y in places]
    return count(image, spheres)


def scores(amounts, truth=0.0):
    return np.array([(amount.value - truth) / amount.deviation for amount in amounts])


def blurring(rng):
    """The response (cells, values) of a line of 40 cells."""
    return np.exp(-0.1 * (np.arange(40)[:, None] - rng.uniform(0, 40, 120)) ** 2)


def test_the_scene_holds_the_sources_and_leaves_noise_out():
    rng = np.random.default_rng(0)
    response, amounts = blurring(rng), np.zeros(40)
    amounts[[8, 27]] = 300, 4
    fit = SceneFit(response, (1, 40, 1, 1))
    scene = fit(amounts @ response + rng.normal(size=120))
    assert [scene[4:13].sum(), scene[23:32].sum()] == pytest.approx([300, 4], abs=1)
    assert np.mean([fit(rng.normal(size=120)).any() for _ in range(100)]) < 0.1


def test_the_variance_is_that_of_amounts_drawn_from_the_prior():
    rng = np.random.default_rng(1)
    response, scene, lattice = blurring(rng), np.zeros(40), replace(PLANE, size=np.r_[40, 1, 1])
    scene[10:14], shares = 50, 1.0 * (abs(np.arange(40) - 19) < 4)
    data = Frames.of(np.zeros((1, 120)))
    estimator = Estimator(CondensedScan(lattice, ("a",), response, data, scene, data, 1, 0))
    weights, variance, _ = estimator.weights(shares)
    covariance = estimator._prior(np.eye(40))
    amounts = rng.multivariate_normal(np.zeros(40), covariance, 4000, method="eigh")
    errors = (amounts @ response + rng.normal(size=(4000, 120))) @ weights - amounts @ shares
    assert errors.var() == pytest.approx(variance, rel=0.1)
    assert response[19] @ weights == pytest.approx(1, abs=0.1)


def on_a_line(response, data, shares):
    """The amount in a region of 40 cells, and its standard deviation."""
    scene, lattice = SceneFit(response, (1, 40, 1, 1))(data), replace(PLANE, size=np.r_[40, 1, 1])
    scan = CondensedScan(lattice, ("a",), response, Frames.of(data[None]), scene, data, 1, 0)
    weights, variance, own_error = Estimator(scan).weights(shares)
    return data @ weights, np.hypot(variance**0.5, own_error * (data @ weights))


def test_the_deviation_allows_for_a_faint_source_being_seen_across_the_border():
    rng, shares = np.random.default_rng(2), 1.0 * (abs(np.arange(40) - 14) < 6)
    response = np.exp(-0.004 * (np.arange(40)[:, None] - rng.uniform(-20, 60, 120)) ** 2)
    amount = 8 / np.linalg.norm(response[21])  # just outside, and seen a few cells off
    noisy = amount * response[21] + rng.normal(size=(200, 120))
    values, deviations = np.transpose([on_a_line(response, data, shares) for data in noisy])
    assert np.mean(abs(values) < 2 * deviations) > 0.88


def test_an_error_that_looks_like_tracer_is_weighed_down_and_noise_is_left_alone():
    rng = np.random.default_rng(3)
    response, noise = blurring(rng), rng.normal(size=120)
    assert _for_hidden_error(response, noise, 500, 0) is None
    turn = _for_hidden_error(response, noise, 500, 0.2)
    haze = rng.normal(size=(2000, 40)) @ response
    haze *= np.sqrt(0.2 * 500 / np.sum(response**2))
    whitened = (haze + rng.normal(size=haze.shape)) @ turn
    assert np.linalg.eigvalsh(np.cov(whitened.T))[[0, -1]] == pytest.approx([1, 1], abs=0.6)


@pytest.mark.slow
def test_faint_and_empty_regions_scatter_as_stated_and_near_the_matched_filter(tmp_path):
    found, blanks = [], []
    for seed in range(16):
        image = measurable(scan_of(tmp_path / "scan.mdf", [SOURCE], [FAINT], seed))
        centred, off_centre, *empty = in_spheres(image, [SOURCE[:2] * 1e3, (4.5, -2), *EMPTY])
        assert centred.exceeds()
        found, blanks = [*found, off_centre], blanks + empty
    assert np.mean([amount.value for amount in found]) == pytest.approx(FAINT, rel=0.1)
    assert 0.65 < np.sqrt(np.mean(scores(found, FAINT) ** 2)) < 1.5
    assert 0.8 < np.sqrt(np.mean(scores(blanks) ** 2)) < 1.2
    assert np.median([a.detection_limit for a in found]) < 1.2 * 3.3 * matched_deviation()
    # The noise moves so faint a source by 1 mm, and once in a while across the border.
    assert sum(amount.exceeds() for amount in found) >= 15 and min(a.value for a in blanks) < 0


@pytest.mark.parametrize("size", [1, 1.01], ids=["exact", "1 % off"])
@pytest.mark.slow
def test_a_graft_beside_an_organ(tmp_path, size):
    amounts = np.r_[np.full(len(ORGAN), 10 / len(ORGAN)), 0.1]
    scan = scan_of(tmp_path / "a.mdf", [*ORGAN, SOURCE], amounts, h_sat=reference.H_SAT / size**3)
    graft, *empty = in_spheres(image := measurable(scan), [(5, -3), (7, 7), (0, 8), (0, -8)])
    assert abs(scores([graft], 0.1)) < 3 and graft.exceeds() and abs(scores(empty)).max() < 3
    assert count_total(image).value == pytest.approx(10.1, rel=0.03)


@pytest.mark.slow
def test_one_faint_source_is_found_shown_and_judged(cli, tmp_path):
    scan = scan_of(tmp_path / "scan.mdf", [SOURCE], [FAINT])
    said = cli("run", scan, "-oa.mdf", *sets(GIVEN | {"output.iron_factor": 1e-10})).out
    assert "doubtful" in said and "place and the amount" in said and "µg of iron" in said
    result = json.loads(cli("measure", "a.mdf", "--json").out)
    ((region,), truth) = result["regions"], FAINT * 1e-7
    assert abs(region["amount"] - truth) < 3 * region["amount_sd"] and region["is_detected"]
    assert np.linalg.norm(region["center"] - SOURCE) < 2e-3 and max(region["fwhm"]) < 5e-3
    assert "not detected, under 0." in cli("measure", "a.mdf", "--sphere=-6mm,6mm,3mm").out

    with h5py.File("a.mdf", "a") as file:
        litres = 0.48e-3**2
        sums = file["reconstruction/_noiseSamples"][()].sum(axis=(1, 2)) * litres
        assert file["reconstruction/data"][()].sum() * litres == pytest.approx(truth, rel=0.4)
        assert np.sqrt(np.mean(sums**2)) > 0.7 * result["total_sd"]
        file["reconstruction/data"][...] *= 2
    edited = cli("measure", "a.mdf", "--json")
    assert json.loads(edited.out)["total"] == pytest.approx(2 * result["total"], rel=0.05)
    assert "sums of voxels" in edited.err


@pytest.mark.slow
def test_an_empty_bore_gives_the_limit_and_no_region(cli, tmp_path):
    tracer = tmp_path / "tracer.yaml"
    tracer.write_text(
        "kinds:\n- {diameter: 20 nm, relaxation: debye, tau: 2 us}\n"
        "chain: {delay: 0, phase: 0, gain_x: 1, gain_y: 1}"
    )
    said = cli("run", scan_of(tmp_path / "scan.mdf", [SOURCE], [0]), "-oa.mdf", "--tracer", tracer)
    limit = float(said.out.split("Nothing was detected.")[1].split("about ")[1].split()[0])
    assert limit == pytest.approx(3.3 * matched_deviation() * 1e3, rel=0.3)
    result = json.loads(cli("measure", "a.mdf", "--json").out)
    assert (result["regions"], result["tracers"][0]["is_detected"]) == ([], False)


@pytest.mark.slow
def test_a_series_counts_a_brief_bolus_and_gives_an_empty_region_no_peak(cli, tmp_path):
    steady, brief = (reference.coil_spectrum([at], [1], tau=2e-6) for at in reference.POINTS)
    truth = 0.1 * (np.arange(64) == 18)  # in no frame that the fit samples
    spectra = (steady + truth[:, None, None] * brief)[:, None]
    scan = reference.write(tmp_path / "scan.mdf", reference.scan_values(spectra, 64, 200, SNR))
    cli("run", scan, "-oa.mdf", "-crealtime", *sets(GIVEN))
    given = ["--sphere=-4mm,6mm,3mm", "--sphere=-6mm,-7mm,3mm"]
    bolus, empty = json.loads(cli("measure", "a.mdf", *given, "--json").out)["regions"]
    errors = (np.array(bolus["curve"]) - truth * 1e3) / bolus["curve_sd"]
    assert abs(errors).max() < 4 and errors.std() > 0.6
    assert bolus["time_to_peak"] == pytest.approx(18 * reference.SAMPLES * reference.STEP)
    assert (empty["is_detected"], empty["time_to_peak"]) == (False, None)
    one = json.loads(cli("measure", "a.mdf", *given, "--frame=19", "--json").out)["regions"][0]
    assert one["amount"] == pytest.approx(100, rel=0.1)
