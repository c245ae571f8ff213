"""Time against PSNR: Kaczmarz and our settings, on the same series and the same system matrix."""

import time
import timeit
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from mpirecon.commands.inputs import open_signal
from mpirecon.commands.simulate import truth_path
from mpirecon.config.loading import build_config, mapping_layer
from mpirecon.config.model import Config
from mpirecon.data.frames import Frames
from mpirecon.diagnosis.metrics import score
from mpirecon.io.formats.hdf5 import open_file
from mpirecon.io.formats.image_file import read_image
from mpirecon.pipeline import Pipeline
from mpirecon.runtime import running
from tools.bench.workbench import CALIBRATION, MOVING, REAL_TRACER, Workbench, shown
from tools.scenes import VOLUME, Settings, phantom

HEADER = ("series", "method", "ms for each frame", "PSNR (dB)", "faster and better")
SWEEPS, LAMBDAS = (1, 3, 10, 100), (1e-4, 1e-3, 1e-2, 0.1, 1.0)
OURS: dict[str, Settings] = {
    "`-c realtime`": {
        "deconvolve.denoiser": "none",
        "deconvolve.positivity": False,
        "deconvolve.debias": True,
    },
    "`-c fast`, 1 iteration": {"deconvolve.denoiser": "none", "deconvolve.iterations": 1},
    "`-c fast`": {"deconvolve.denoiser": "none", "deconvolve.iterations": 3},
    "`-c fast`, 5 iterations": {"deconvolve.denoiser": "none", "deconvolve.iterations": 5},
    "default": {},
}
FOR_VOLUMES: dict[str, Settings] = {"`deconvolve.iterations=1`": {"deconvolve.iterations": 1}}
VOLUME_CALIBRATION = {"grid.size": [13, 13, 9], "grid.fov": [0.028, 0.028, 0.014]}


def rows(bench: Workbench) -> Iterator[list[str]]:
    matrix = bench.simulate("matrix", CALIBRATION)
    for name in ("blobs", "cone"):
        scene = REAL_TRACER | MOVING | phantom(name) | {"simulate.frames": 64}
        yield from _compared(f"2D, `{name}`", bench.simulate(name, scene), matrix, OURS)
    calibration = CALIBRATION | VOLUME | VOLUME_CALIBRATION
    del calibration["simulate.sample_size"]
    matrix = bench.simulate("matrix-3d", calibration)
    scene = REAL_TRACER | VOLUME | phantom("vessels") | {"simulate.frames": 4}
    scan = bench.simulate("vessels", scene)
    yield from _compared("3D, `vessels`", scan, matrix, OURS | FOR_VOLUMES)


def _compared(
    name: str, scan: Path, matrix: Path, offered: dict[str, Settings]
) -> Iterator[list[str]]:
    """Each of Kaczmarz's settings gets the λ that scores best, which a lab cannot know."""

    def config_of(settings: Settings) -> Config:
        series = {"particles.system_matrix": str(matrix), "preprocess.frames_per_image": 1}
        return build_config(mapping_layer(series | settings, "bench"))

    with running(threads=1) as context, ExitStack() as files:
        signal = open_signal(files, scan, None, config_of({}), context)[0]
        signal = replace(signal, spectra=Frames.of(signal.spectra.all()))
        truth = read_image(files.enter_context(open_file(truth_path(scan))))

        def measured(like: Pipeline, settings: Settings) -> tuple[float, float]:
            """PSNR, and processor seconds for each frame."""
            image = like.varied(config_of(settings), context).image
            frames = Frames.of(image.frames.all())
            times = timeit.repeat(image.frames.all, timer=time.process_time, repeat=3, number=1)
            seconds = min(times) / frames.count
            return score(frames, image.grid, truth.frames, truth.grid).psnr, seconds

        base = Pipeline(signal, config_of({}), context)
        ours = {method: measured(base, settings) for method, settings in offered.items()}
        for method, (psnr, seconds) in ours.items():
            yield shown([name, method, f"{seconds * 1e3:.3g}", f"{psnr:.1f}", ""])
        kaczmarz = {"deconvolve.solver": "kaczmarz"}
        base = Pipeline(signal, config_of(kaczmarz), context)
        for sweeps in SWEEPS:
            settings = kaczmarz | {"deconvolve.iterations": sweeps}
            tried = [measured(base, settings | {"deconvolve.nu0": weight}) for weight in LAMBDAS]
            psnr, seconds = max(tried)[0], min(seconds for _, seconds in tried)
            better = [method for method, own in ours.items() if own[0] > psnr and own[1] < seconds]
            method = f"Kaczmarz, {sweeps} sweep{'s' * (sweeps > 1)}"
            yield shown(
                [name, method, f"{seconds * 1e3:.3g}", f"{psnr:.1f}", "; ".join(better) or "none"]
            )
