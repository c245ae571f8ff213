"""`deconvolve` on a finished image."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from mpirecon.commands.inputs import input_files, naming_errors
from mpirecon.commands.reconstruct import ImageTargets, save_image
from mpirecon.config.model import Config
from mpirecon.context import Context, log
from mpirecon.data.findings import Findings
from mpirecon.errors import InputError
from mpirecon.io.formats.provenance import Record
from mpirecon.io.images import image_files, open_image, read_record
from mpirecon.methods.three_stage import sharpening
from mpirecon.pipeline import load_denoiser_weights

FEWEST_VOXELS = 8  # along the longest side


def run_sharpen(
    source: Path,
    targets: ImageTargets,
    point: Path | None,
    width: Sequence[float] | None,
    voxel_size: str | None,
    config: Config,
    context: Context,
    command: str,
) -> None:
    """Deconvolve with the image `point`, or else with the trace kernel.

    width: H_sat/G in m, for all axes or for x, y and z. It is estimated if it is not given.
    """
    if (point and width) or targets.estimates or any(config.files("particles", "scanner")):
        raise InputError(
            f"{source}: is an image, which takes no calibration and no --save-config; give at "
            "most one of --psf and --width"
        )
    weights, earlier = load_denoiser_weights(config, context), read_record(source)
    inputs = [*image_files(source), *(image_files(point) if point else ())]
    inputs += input_files(config, sections=("deconvolve",))
    with (
        targets.outputs(config, inputs) as outputs,
        open_image(source, voxel_size) as image,
        naming_errors(source, config),
    ):
        axes = list(image.grid.axes)
        if image.grid.size.max() < FEWEST_VOXELS:
            raise InputError(f"{source}: has too few voxels; it needs {FEWEST_VOXELS} along a side")
        if point:
            with open_image(point, voxel_size) as measured:
                if not {*axes} <= {*measured.grid.axes}:
                    raise InputError(
                        f"{point}: lacks an axis of {source}; scan the point in the same way"
                    )
                kernel, facts = sharpening.measured_kernel(measured), {"kernel": point.name}
        else:
            if not width:
                width = [sharpening.likeliest_width(image, config.deconvolve.padding, context)]
                log.info("Estimated from the image: a kernel width of %.2g mm.", 1e3 * width[0])
            widths = np.full(3, width[0])
            widths[axes if len(width) == len(axes) else slice(len(width))] = width
            kernel = partial(sharpening.trace_kernel, widths)
            facts = {"kernel": "trace", "kernel_width": widths.tolist()}
        sharp = sharpening.sharpened(image, kernel, config.deconvolve, weights, context)
        sharp = replace(sharp, findings=sharp.findings | Findings(diagnostics=facts))
        record = Record(earlier.header, config.values(), earlier.provenance.then(command, inputs))
        save_image(outputs, targets, sharp, record, config, context)
