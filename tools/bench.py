"""Speed and memory, beside two baselines from the same run: python -m tools.bench [--write]

Prints the table of docs/performance.md, and with --write puts it there. Needs Linux or macOS.
"""

import argparse
import itertools
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

import mpirecon
from mpirecon.commands.images import run_compare
from mpirecon.commands.inputs import open_signal
from mpirecon.commands.simulate import truth_path
from mpirecon.config.loading import build_config, mapping_layer
from mpirecon.data.frames import Frames
from mpirecon.diagnosis.metrics import score
from mpirecon.io.hdf5 import open_file
from mpirecon.io.image_file import read_image
from mpirecon.io.mdf.scan import read_scan
from mpirecon.models.grids import image_grid
from mpirecon.models.langevin_operator import LangevinOperator
from mpirecon.pipeline import Pipeline
from mpirecon.preprocess.stage import geometry
from mpirecon.runtime import running
from tools.docs import hardware, markdown_table, replace_block
from tools.kaczmarz import Kaczmarz
from tools.scenes import PARTICLES, SCANNER, VOLUME, Settings, phantom

SERIES = SCANNER | phantom("dot") | {"simulate.orbit": 0.15}
PAPER_CG = {"core.solver": "cg", "deconvolve.solver": "cg"}
SERIES_FRAMES, REALTIME_FRAMES = (100, 1000), (2000, 20000)
# The peak memory reported for a child includes its parent's, so a small parent starts it.
_MEASURE = """import os, subprocess, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL).pid, 0)
print(time.perf_counter() - start, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3))
sys.exit(status != 0)"""


class Cost(NamedTuple):
    seconds: float
    megabytes: float


class Bench:
    def __init__(self, folder: Path) -> None:
        self.folder, self.rows, self.unit = folder, list[list[str]](), 0.0
        self.output, self._caches = folder / "image.mdf", itertools.count()
        self.empty_cache()

    def empty_cache(self) -> None:
        self._cache = self.folder / f"cache-{next(self._caches)}"

    def simulate(self, name: str, settings: Settings) -> Path:
        mpirecon.simulate(scan := self.folder / f"{name}.mdf", parameters=PARTICLES | settings)
        return scan

    def command(self, *arguments: object) -> Cost:
        line = [
            sys.executable,
            "-c",
            _MEASURE,
            sys.executable,
            "-m",
            "mpirecon",
            *map(str, arguments),
        ]
        done = subprocess.run(
            line,
            env=os.environ | {"XDG_CACHE_HOME": str(self._cache)},
            capture_output=True,
            text=True,
        )
        if done.returncode:
            raise SystemExit(done.stderr)
        return Cost(*map(float, done.stdout.split()))

    def run(
        self,
        scan: Path,
        settings: Settings | None = None,
        *more: str,
        repeats: int = 1,
        cold: bool = False,
    ) -> Cost:
        """The fastest of some runs."""
        assignments = [
            f"--set={key}={value}" for key, value in (PARTICLES | (settings or {})).items()
        ]
        costs = []
        for _ in range(repeats):
            if cold:
                self.empty_cache()
            costs.append(self.command("run", scan, "-o", self.output, *assignments, *more))
        return min(costs)

    def psnr(self, scan: Path) -> float:
        return run_compare(self.output, truth_path(scan), None, fit_scale=True)[0][1].psnr

    def note(
        self, task: str, seconds: float, megabytes: float = 0, psnr: float = 0, frame: bool = False
    ) -> None:
        self.unit = self.unit or seconds
        took = (
            f"{seconds * 1e3:.2g} ms ({1 / seconds:.0f} frames/s)" if frame else f"{seconds:.2f} s"
        )
        row = [
            task,
            took,
            f"{seconds / self.unit:.2g}",
            f"{megabytes:.0f}" if megabytes else "",
            f"{psnr:.1f}" if psnr else "",
        ]
        self.rows.append(row)
        print(*row, sep="\t", file=sys.stderr, flush=True)


def single_scan(bench: Bench) -> None:
    scan = bench.simulate("glyph", phantom("G"))
    bench.note(
        "baseline: the paper's method by CG, at its tolerances",
        *bench.run(scan, PAPER_CG, "-c", "simulation", repeats=3),
        bench.psnr(scan),
    )
    setup, solving, psnr = kaczmarz(scan, {}, 1000)
    bench.note("baseline: Kaczmarz, matrix and 1000 sweeps", setup + solving, psnr=psnr)
    bench.note("one 2D scan, empty cache", *bench.run(scan, repeats=3, cold=True), bench.psnr(scan))
    bench.note("the same again", *bench.run(scan, repeats=3), bench.psnr(scan))
    bench.note("`inspect`", *bench.command("inspect", scan))
    bench.note("`--help`", *bench.command("--help"))


def series(bench: Bench, name: str, counts: tuple[int, int], *options: str) -> Path:
    """Returns the shorter scan."""
    scans = [
        bench.simulate(
            f"series-{count}", SERIES | {"simulate.frames": count, "simulate.oversampling": 2}
        )
        for count in counts
    ]
    each = {"preprocess.frames_per_image": 1}
    short, psnr = bench.run(scans[0], each, *options, repeats=3), bench.psnr(scans[0])
    long = bench.run(scans[1], each, *options, repeats=2)
    bench.note(f"{name}, {counts[0]} frames", *short, psnr)
    bench.note(f"{name}, {counts[1]} frames", *long)
    bench.note(
        f"{name}, each further frame",
        (long.seconds - short.seconds) / (counts[1] - counts[0]),
        frame=True,
    )
    return scans[0]


def volume(bench: Bench) -> None:
    scan = bench.simulate("volume", SCANNER | VOLUME | phantom("vessels"))
    bench.note("one volume, 32 × 32 × 16", *bench.run(scan, cold=True), bench.psnr(scan))
    bench.note(
        "one volume, 64 × 64 × 32", *bench.run(scan, {"grid.size": [64, 64, 32]}), bench.psnr(scan)
    )
    for size in ([32, 32, 16], [64, 64, 32]):
        config = build_config(mapping_layer(PARTICLES | {"grid.size": size}, "bench"))
        with open_file(scan) as file:
            _, sequence, channels = geometry(read_scan(file), config)
        grid = image_grid(
            sequence, config, sequence.kernel_width(config.particles.saturation_field)
        )
        model = LangevinOperator(
            sequence, channels, grid, config.particles.saturation_field, np.float32
        )
        image, start = np.ones((1, *grid.shape), np.float32), time.perf_counter()
        for _ in range(20):
            model.adjoint(model.forward(image))
        bench.note(
            f"100 iterations of the model at {' × '.join(map(str, size))}",
            5 * (time.perf_counter() - start),
        )


def kaczmarz(scan: Path, settings: Settings, sweeps: int) -> tuple[float, float, float]:
    """Seconds for the matrix, seconds per frame, and PSNR, at the λ that scores best.

    It is given our preprocessed and adapted signal for free.
    """
    config = build_config(mapping_layer(PARTICLES | settings, "bench"))
    with running() as context, ExitStack() as files:
        pipeline = Pipeline(open_signal(files, scan, None, config, context)[0], config, context)
        adapted = pipeline.adapted
        signal = replace(pipeline.signal, spectra=adapted.spectra, noise=adapted.noise)
        truth, spectra = (
            read_image(files.enter_context(open_file(truth_path(scan)))),
            signal.spectra.all(),
        )
        grid, start = pipeline.grid, time.perf_counter()
        solve, setup = (
            Kaczmarz(signal, grid, config.particles.nominal),
            time.perf_counter() - start,
        )
        results = []
        for weight in np.geomspace(1e-4, 1, 5):
            start = time.perf_counter()
            images = solve(spectra, weight, sweeps)
            seconds = (time.perf_counter() - start) / len(spectra)
            results.append((score(Frames.of(images), grid, truth.frames, truth.grid).psnr, seconds))
    psnr, seconds = max(results)
    return setup, seconds, psnr


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true")
    write = parser.parse_args().write
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder))
        single_scan(bench)
        scan = series(bench, "series", SERIES_FRAMES)
        for sweeps in (10, 100):
            _, seconds, psnr = kaczmarz(scan, {"preprocess.frames_per_image": 1}, sweeps)
            bench.note(
                f"baseline: Kaczmarz, each frame, {sweeps} sweeps", seconds, psnr=psnr, frame=True
            )
        series(bench, "`-c realtime`", REALTIME_FRAMES, "-c", "realtime")
        volume(bench)
    table = markdown_table(
        ["task", "time", "time / CG baseline", "peak MB", "PSNR (dB)"], bench.rows
    )
    print(table := f"{table}\n\nMeasured on {hardware()}.")
    if write:
        replace_block("performance.md", "bench", table)


if __name__ == "__main__":
    main()
