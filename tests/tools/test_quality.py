import numpy as np
import pytest

import mpirecon
from mpirecon.context import Context
from tools.quality import realistic, tuning
from tools.quality.scans import Scans, mean_psnr, reconstructed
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


def test_the_score_of_an_empty_image():
    assert realistic.empty_psnr(3 * np.eye(10)) == pytest.approx(10)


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
