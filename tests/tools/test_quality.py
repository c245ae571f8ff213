from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest

import mpirecon
from mpirecon.config.loading import build_config, mapping_layer
from mpirecon.context import Context
from mpirecon.diagnosis import metrics
from tools.quality import random_scanners, robustness, scoring, tuning
from tools.quality.commands import Run, make
from tools.quality.laboratory import Laboratory
from tools.quality.random_scanners import Study
from tools.quality.scans import Scans, mean_psnr, reconstructed
from tools.quality.scoring import Outcome
from tools.quality.tuning import Ladder, climb, half_decades
from tools.scenes import PARTICLES


def test_the_climb_returns_to_a_parameter_whose_best_value_has_moved():
    tried = []

    def score(settings):
        tried.append(tuple(settings.values()))
        return -((settings["a"] - settings["b"]) ** 2) - 10 * (settings["b"] - 7) ** 2

    assert climb(score, dict.fromkeys("ab", Ladder(range(10), 2))) == {"a": 7, "b": 7}
    assert len(tried) == len(set(tried))


def test_the_climb_stops_at_the_ends_of_a_ladder():
    ladder = Ladder(half_decades(-2, 0), 0.1)
    assert ladder.values == [0.01, 0.03, 0.1, 0.3, 1]
    best = climb(lambda given: np.log(given["up"] / given["down"]), {"up": ladder, "down": ladder})
    assert best == {"up": 1, "down": 0.01}


def test_scores_agree_with_compare_and_aligning_undoes_a_stretch_and_a_shift(tmp_path):
    mpirecon.simulate(scan := tmp_path / "a.mdf", parameters={"simulate.phantom": "blobs"})
    truth = mpirecon.load(tmp_path / "a.truth.h5")
    moved = replace(truth, fov=truth.fov * [1.08, 1.04, 1], center=np.array([0.4e-3, -0.3e-3, 0]))
    ours, reference = moved._image(), truth._image()
    expected = metrics.score(ours.frames, ours.grid, reference.frames, reference.grid).psnr
    moved.save(image := tmp_path / "image.mdf")
    found = scoring.outcome(Run(0, "", 0), image, scan)
    assert found.psnr == pytest.approx(expected, abs=0.2)
    assert found.psnr < 35 < 50 < found.aligned_psnr
    failed = scoring.outcome(Run(1, "", 0), tmp_path / "missing.mdf", scan)
    assert failed.verdict == "crashed"
    assert failed.psnr == pytest.approx(
        -10 * np.log10(np.mean((truth.data / truth.data.max()) ** 2))
    )


def test_a_command_is_run_once_and_its_refusal_is_kept(tmp_path):
    first = make(tmp_path / "image.mdf", "run", tmp_path / "absent.mdf")
    assert first.status == 2
    assert "absent.mdf" in first.message
    assert make(tmp_path / "image.mdf", "run", tmp_path / "other.mdf") == first


def test_deleting_the_transfer_function_leaves_the_samples(tmp_path):
    stated, deleted = (
        Laboratory(tmp_path, 3, ("dot",), case).scan("dot") for case in (True, False)
    )
    with h5py.File(stated) as first, h5py.File(deleted) as second:
        assert "transferFunction" in first["acquisition/receiver"]
        assert "transferFunction" not in second["acquisition/receiver"]
        np.testing.assert_array_equal(first["measurement/data"], second["measurement/data"])


def test_the_tables_count_what_the_runs_gave(monkeypatch):
    def outcomes(laboratory, method, neighbour):
        if method == "none":
            return [Outcome(8, 8, "crashed") if laboratory.seed else Outcome(10, 16, "doubtful")]
        if method.startswith("other"):
            return [Outcome(9, 12, "bad")]
        amount = (0.03, 0.01 + 0.01 * laboratory.seed) if method == "places-9" else ()
        return [Outcome(20 + 2 * laboratory.seed, 24, "good", *amount)]

    monkeypatch.setattr(Laboratory, "outcomes", outcomes)
    study = Study(Path(), [0, 1], ("R",), (True,))
    table = random_scanners.calibrations(study)
    assert "| nine places | no | 21.0 (20.0 to 22.0) |" in table
    assert "| none | yes | 12.0 (8.0 to 16.0), 1 failed |" in table
    assert "| 25 | 21.0 (20.0 to 22.0) | 24.0 (24.0 to 24.0) |" in random_scanners.places(study)
    assert "| three phantoms together | 24.0 (24.0 to 24.0) |" in random_scanners.objects(study)
    table = random_scanners.verdicts(study)
    assert "| all | 0 / 0 / 4 | 0 / 1 / 0 | 8 / 0 / 0 | 1 |" in table
    assert "| nine places | 3.0 % | 3.0 % | 1.5 % | 1 of 2 |" in random_scanners.amounts(study)


def test_random_scans_are_valid_and_varied():
    scans = [
        build_config(mapping_layer(robustness.random_scan(n), "test")).simulate for n in range(99)
    ]
    assert {scan.transfer_function for scan in scans} == {"voltage", "moment", None}
    assert {1, 20} <= {scan.frames for scan in scans}
    assert 3 < sum(scan.concentration == (0,) for scan in scans) < 20
    assert min(scan.snr for scan in scans) < 10 < 75 < max(scan.snr for scan in scans)


@pytest.mark.slow
def test_tuning_scores_what_a_user_would_get(tmp_path, monkeypatch):
    """Its trials share stages, and must still agree with runs from the start."""
    known, context = {"grid.size": 12, "deconvolve.denoiser": "tv"}, Context()
    subjects = [Scans(tmp_path)("scan", PARTICLES | {"grid.size": 12})]
    start = {"adapt.tau": 5e-6, "particles.diameter": 21e-9, "core.gamma": 7e-6}
    changes = {"adapt.tau": 1e-6, "particles.diameter": 18e-9, "core.gamma": 7e-3}
    changes["preprocess.delay"] = 2e-6
    scores = []

    def visit(score, _):
        for settings in [start, *(start | {key: value} for key, value in changes.items())]:
            afresh = mean_psnr(reconstructed(subjects, "simulation", known | settings, context))
            assert score(settings) == pytest.approx(afresh, abs=1e-3)
            scores.append(round(afresh, 2))
        return start

    monkeypatch.setattr(tuning, "climb", visit)
    best = tuning.best_paper(subjects, known, context)
    assert len(set(scores)) == 5
    image = mpirecon.reconstruct(subjects[0].scan, config="simulation", parameters=known | start)
    assert best.points[0].image == pytest.approx(image.data[0], abs=1e-3)
