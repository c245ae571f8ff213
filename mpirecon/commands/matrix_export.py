"""`export` of a tracer file: the calibrated model as a system matrix, for other programs."""

from pathlib import Path

import numpy as np

from mpirecon.arrays import Array
from mpirecon.calibration.model_choice import ModelChoice
from mpirecon.commands.inputs import input_files, opened_scan
from mpirecon.config.model import Config
from mpirecon.context import Context
from mpirecon.data.signal import Signal
from mpirecon.errors import InputError, ParameterError, ScanError
from mpirecon.io.formats.hdf5 import MDF_SUFFIXES
from mpirecon.io.formats.hdf5_writing import write_values
from mpirecon.io.formats.mdf.acquisition import GRADIENT, OFFSET, RECEIVER
from mpirecon.io.formats.mdf.drive import DRIVE
from mpirecon.io.formats.mdf.header import Header, identity, unset_flags
from mpirecon.io.store.atomic import Outputs
from mpirecon.physics.grid import Grid
from mpirecon.pipeline import SIGNAL_SECTIONS

IRON, LITRES = 1e-6, 1e-6  # mol in the matrix's sample, and the volume that is stated for it
PEAK_SNR = 1000.0  # of the strongest row, which sets the sample where the iron is not known
# The empty frames, in units of a row's error: no background, but noise for programs that weigh it.
EMPTY = np.array([1, -1, -1, 1])
LARGEST_BYTES = 5e9  # as a measured 3D calibration has; other programs read a matrix whole
PERIODS = "acquisition/numPeriodsPerFrame"


def run_matrix_export(
    like: Path, output: Path, config: Config, context: Context, command: str = "mpirecon export"
) -> None:
    """Write the model of `config`'s one tracer file, for the sequence and chain of the scan `like`.

    The places are the voxels of the image that `run` would make.
    """
    if output.suffix.lower() not in MDF_SUFFIXES:
        raise InputError(f"{output}: a tracer file becomes a system matrix; name it .mdf")
    config = config.changed("scanner", trust_calibration=True).changed("preprocess", patches="all")
    inputs = input_files(config, like, sections=SIGNAL_SECTIONS)
    with (
        Outputs([output], [*inputs, *config.sources]) as outputs,
        opened_scan(like, None, config, context, command, inputs, for_image=False) as (
            pipeline,
            record,
        ),
    ):
        signal, choice, grid = pipeline.signal, pipeline.choice, pipeline.grid
        header = _one_period_each(record.header, signal) | _calibration_header(choice, grid)
        periods, channels = header[PERIODS], header[f"{RECEIVER}/numChannels"]
        shape = (periods, channels, len(signal.sequence.omega), grid.voxels + len(EMPTY))
        if (size := 8 * np.prod(shape, dtype=float)) > LARGEST_BYTES:
            problem = f"the matrix would take {size / 1e9:.0f} GB; give fewer voxels, such as 19"
            raise ParameterError("grid.size", problem)
        wanted = choice.model.bins & np.isfinite(choice.noise_model.measured)
        rows, snr = _rows(choice, signal, grid, wanted, context), np.zeros(shape[:3])
        with outputs.hdf5(output) as (file, check):
            data = file.create_dataset("measurement/data", shape, np.complex64)
            for (patch, channel, index), row, own in zip(np.argwhere(wanted), *rows, strict=True):
                place = patch, signal.channels[channel], index
                data[place], snr[place] = row, own
                check()
            write_values(file, header | {"calibration/snr": snr})
            record.provenance.finished(context).write(file, "_provenance")


def _rows(
    choice: ModelChoice, signal: Signal, grid: Grid, wanted: Array, context: Context
) -> tuple[Array, Array]:
    """The W rows (W, frames) as the scanner would store them, x fastest, and their SNR (W,)."""
    columns = choice.model.columns(grid, wanted, context.threads)
    rows = columns.reshape(*grid.size, -1).T.reshape(wanted.sum(), -1)
    sizes, errors = (
        np.linalg.norm(rows, axis=1) / np.sqrt(grid.voxels),
        choice.noise_model.row_errors,
    )
    rows = np.c_[
        rows, np.outer(sizes * np.broadcast_to(np.asarray(errors), wanted.shape)[wanted], EMPTY)
    ]
    snr = sizes / signal.noise[wanted]
    factors = choice.iron_factors
    moment = IRON / (1e3 * factors[0]) if factors else PEAK_SNR / snr.max()  # 1 m³ is 1000 L
    stored = np.broadcast_to(np.asarray(signal.transfer), wanted.shape)[wanted]
    return rows * (stored * signal.sequence.samples * moment)[:, None], snr * moment


def _one_period_each(header: Header, signal: Signal) -> Header:
    """The scan's header with one period for each patch."""
    if signal.sequence.patches == 1:
        names = GRADIENT, OFFSET, f"{DRIVE}/strength", f"{DRIVE}/phase"
        header = header | {name: header[name][:1] for name in names} | {PERIODS: 1}
    layout = header[PERIODS], header[f"{RECEIVER}/numSamplingPoints"]
    if layout != (signal.sequence.patches, signal.sequence.samples):
        raise ScanError(
            "it repeats its patches or its drive's cycle within a frame; give --like a scan that "
            "has each once"
        )
    header = {name: value for name, value in header.items() if not name.startswith("tracer/")}
    return header | unset_flags() | {"measurement/isTransferFunctionCorrected": signal.precorrected}


def _calibration_header(choice: ModelChoice, grid: Grid) -> Header:
    """The sample is a point. Its concentration is 0 where the tracer file knows no iron."""
    frames = grid.voxels + len(EMPTY)
    return identity() | {
        "experiment/isSimulation": True,
        "acquisition/numFrames": frames,
        "measurement/isBackgroundFrame": np.arange(frames) >= grid.voxels,
        "measurement/isBackgroundCorrected": True,
        "measurement/isFourierTransformed": True,
        "measurement/isFastFrameAxis": True,
        "calibration/method": "simulation",
        "calibration/order": "xyz",
        "calibration/size": grid.size,
        "calibration/fieldOfView": grid.fov,
        "calibration/fieldOfViewCenter": grid.centre,
        "tracer/name": choice.model.names,
        "tracer/batch": ["n.a."],
        "tracer/vendor": ["n.a."],
        "tracer/solute": ["Fe"],
        "tracer/volume": [LITRES],
        "tracer/concentration": [IRON / LITRES * bool(choice.iron_factors)],
    }
