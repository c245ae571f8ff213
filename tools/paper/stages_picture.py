"""The README's picture of the stages: python -m tools.paper.stages_picture docs/stages.png

It shows the paper's simulated experiment: the signal before and after the adaption, the trace of
the core response, and the image.
"""

import argparse
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import mpirecon
from mpirecon.commands.inputs import open_signal
from mpirecon.config.loading import build_config, file_layer
from mpirecon.figures import drawing, signal_pictures
from mpirecon.figures.colours import Scale
from mpirecon.figures.panels import Panel
from mpirecon.figures.planes import View
from mpirecon.methods.three_stage.deconvolve import trace
from mpirecon.pipeline import Pipeline
from mpirecon.runtime import running
from tools.paper.common import run_tool, titled, write_small_png

PIXELS = 250  # along a side of the trace and of the image


def draw(scan: Path) -> drawing.Picture:
    config = build_config(file_layer("simulation"))
    with ExitStack() as files, running() as context:
        chain = Pipeline(open_signal(files, scan, None, config, context)[0], config, context)
        pair = np.array([chain.signal.reference, chain.adapted.reference])
        signals = signal_pictures.over_time(chain.signal, pair, ("simulated", "adapted"), 330)
        parts = [titled(signals, "1. adapt: undo the relaxation")]
        for title, values, grid in (
            ("2. core: the trace", trace(chain.core, chain.core.reference), chain.core.grid),
            ("3. deconvolve: the image", chain.image.frames.all(), chain.image.grid),
        ):
            panel = Panel(values.reshape(*grid.size, 1), grid, View.usual(grid))
            plot = panel.plot([Scale.of(values.clip(0))], grid.fov.max() / PIXELS)
            parts.append(titled(plot.area, title))
    return drawing.table([parts], (0, 0.5), gap=6)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", type=Path)
    target = parser.parse_args().picture
    with TemporaryDirectory() as folder:
        mpirecon.simulate(scan := Path(folder, "scan.mdf"), config="simulation")
        write_small_png(target, draw(scan))


if __name__ == "__main__":
    run_tool(main)
