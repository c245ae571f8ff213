import csv
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from mpirecon import pipeline
from mpirecon.commands.study import sweep, sweep_outputs
from mpirecon.commands.study.cluster import ClusterLost
from mpirecon.commands.study.sweep_axes import parse_axes
from mpirecon.commands.study.workers import Failure
from mpirecon.config.loading import mapping_layer
from mpirecon.context import Context
from tests.conftest import KNOWN, QUICK, sets


def test_ways_to_give_the_values():
    axes = parse_axes(
        [
            "adapt.tau=0,1 us,[1e-6, 2e-6]",
            "core.gamma=1e-8:1e-6:3:log",
            "grid.size=[8, 9]",
            "preprocess.delay=0:2us:3",
        ]
    )
    assert axes == {
        "adapt.tau": ["0", "1 us", ["1e-6", "2e-6"]],
        "core.gamma": [1e-8, 1e-7, 1e-6],
        "grid.size": ["8", "9"],
        "preprocess.delay": [0, 1e-6, 2e-6],
    }


@pytest.mark.slow
def test_a_sweep_finds_tau_and_scores_as_run_and_compare_do(cli, refused, in_process):
    options = ["-c", "simulation", "--set", "grid.size=24"]
    cli("simulate", "-o", "f.mdf", *options)
    varied = ["--vary", "adapt.tau=0,2us,5us,10us", "--vary", "deconvolve.nu0=1e-7,1e-5"]
    assert (
        cli(
            "sweep", "f.mdf", "--truth", "f.truth.h5", "-o", "out", *options, *varied, "--absolute"
        ).status
        == 0
    )
    assert {path.name for path in Path("out").iterdir()} == {"sweep.csv", "sheet.png", "scores.png"}
    with open("out/sweep.csv", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    best = max(rows, key=lambda row: float(row["absolute_psnr"]))
    assert (len(rows), best["adapt.tau"], best["deconvolve.nu0"]) == (8, "5e-06", "1e-07")
    assert float(best["trace_psnr"]) > 30
    cli("run", "f.mdf", "-o", "image.mdf", *options)
    assert json.loads(cli("compare", "image.mdf", "f.truth.h5", "--json").out)[
        "psnr"
    ] == pytest.approx(float(best["psnr"]), abs=1e-3)
    assert "did you mean adapt.tau" in refused(
        "sweep", "f.mdf", "-o", "other", "--vary", "adapt.tua=0,1e-6"
    )
    assert "out of range" in refused("sweep", "f.mdf", "-o", "other", "--vary", "adapt.tau=1,2")


@pytest.mark.slow
def test_a_point_that_fails_is_marked(cli, scan):
    outcome = cli(
        "sweep", scan, "-o", "out", "--vary", "preprocess.snr_threshold=0,1e6", *sets(KNOWN | QUICK)
    )
    assert outcome.status == 2
    assert [line.split(",")[2] for line in Path("out/sweep.csv").read_text().splitlines()[1:]] == [
        "done",
        "failed",
    ]


class InProcess:
    count = 1

    def map(self, function, tasks):
        return ((index, self.call(function, task)) for index, task in enumerate(tasks))

    def call(self, function, task):
        return function(task, Context())


def swept(scan, axes, workers=None, **more):
    layer = mapping_layer(KNOWN | QUICK | {"grid.size": 8} | more, "test")
    return sweep.run_sweep(
        [sweep.Subject("scan", scan)], axes, [{}, layer], workers or InProcess(), Context()
    )


def statuses(result):
    return [result.points[place].cells["status"] for place in np.ndindex(result.shape)]


def test_a_bad_value_fails_alone_even_as_the_first(scan):
    result = swept(scan, {"grid.center": ["-1", "0", "3", "0.001"]})
    assert statuses(result) == ["failed", "done", "failed", "done"]
    assert "out of range" in result.points[0, 2].cells["message"]


def test_a_point_that_kills_its_worker_fails_alone(scan):
    class Fragile(InProcess):
        def call(self, function, task):
            if any(config.deconvolve.nu0 == 1e-6 for _, config in task[1]):
                return Failure("its worker died twice")
            return super().call(function, task)

    result = swept(scan, {"deconvolve.nu0": [1e-7, 1e-6, 1e-5]}, Fragile())
    assert statuses(result) == ["done", "failed", "done"]


def test_a_lost_cluster_keeps_the_finished_points(scan):
    class Vanishing(InProcess):
        def map(self, function, tasks):
            yield 0, self.call(function, tasks[0])
            raise ClusterLost("the cluster has no workers")

    assert statuses(swept(scan, {"adapt.tau": [1e-6, 2e-6]}, Vanishing())) == ["done", "failed"]


def test_the_sheet_has_units_a_scale_and_a_row_for_each_tracer(scan):
    result = swept(scan, {"particles.diameter": ["17nm", "20nm"], "preprocess.phase": ["90deg"]})
    point = result.points[0, 1, 0]
    result.points[0, 1, 0] = replace(
        point, volumes=[("blood", point.image), ("cells", point.image)]
    )
    marks = sweep_outputs.sheet(result).marks
    texts = "\n".join(mark.content for mark in marks if mark.kind == "text")
    assert all(
        text in texts for text in ("17 nm", "phase = 90°", "cells", "5 mm", "x to the right")
    )
    assert [np.shape(mark.content) for mark in marks].count((8, 8, 3)) == 3


def test_each_channels_tau_from_a_stages_file(cli, refused, scan):
    paper = KNOWN | QUICK | {"grid.size": 8, "deconvolve.data_term": "trace", "core.gamma": 1e-6}
    cli("preprocess", scan, "-o", "signal.h5", *sets(paper))
    axes = parse_axes(["adapt.tau_x=0,1us", "adapt.tau_y=3us"])
    subjects = [sweep.Subject("signal", Path("signal.h5"))]
    result = sweep.run_sweep(subjects, axes, [{}, {}], InProcess(), Context())
    whole = swept(scan, {"adapt.tau": [[1e-6, 3e-6]]}, **paper).points[0, 0]
    assert result.points[0, 0, 0].cells["tau"] == [0, 3e-6]
    np.testing.assert_allclose(
        result.points[0, 1, 0].trace, whole.trace, 1e-4, 1e-6 * whole.trace.max()
    )
    drawn = sweep_outputs.sheet(result, of_traces=True)
    assert {"0 s", "1 µs", "tau_y = 3 µs"} <= {x.content for x in drawn.marks if x.kind == "text"}
    cli("adapt", "signal.h5", "-o", "adapted.h5")
    assert "adapted already" in refused("sweep", "adapted.h5", "-o", "o", "--vary=adapt.tau_x=0")


def test_gamma_is_listed_only_where_it_was_used(scan):
    result = swept(scan, {"deconvolve.data_term": ["signal", "trace", "signal"]})
    assert [result.points[0, n].cells["gamma"] is None for n in range(3)] == [True, False, True]


def test_stages_that_do_not_change_run_once(scan, monkeypatch):
    calls = []
    for name in ("adapt", "core", "deconvolve"):
        stage = getattr(pipeline, name)
        monkeypatch.setattr(
            pipeline,
            name,
            lambda *given, name=name, stage=stage: calls.append(name) or stage(*given),
        )
    layer = mapping_layer(KNOWN | QUICK | {"grid.size": 8, "deconvolve.data_term": "trace"}, "test")
    axes = {"deconvolve.nu0": [1e-7, 1e-6, 1e-5], "core.gamma": [1e-6, 1e-5]}
    sweep.run_sweep([sweep.Subject("scan", scan)], axes, [{}, layer], InProcess(), Context())
    assert [calls.count(name) for name in ("adapt", "core", "deconvolve")] == [1, 2, 6]
