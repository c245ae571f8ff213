"""Opening a scan together with the files that its parameters name."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from mpirecon.config.model import Config
from mpirecon.context import Context, log
from mpirecon.data.signal import Signal
from mpirecon.errors import InputError, ParameterError, ScanError
from mpirecon.io.hdf5 import open_file
from mpirecon.io.mdf import scan as mdf_scan
from mpirecon.io.mdf.header import Header, read_header
from mpirecon.io.transfer_files import load_transfer_function
from mpirecon.models import grids
from mpirecon.preprocess import compatibility
from mpirecon.preprocess import stage as preprocess


def input_files(config: Config, *paths: Path | None) -> list[Path]:
    """`paths`, and the files that the parameters of a reconstruction name."""
    named = config.files()
    if config.deconvolve.denoiser != "drunet":
        named.pop("deconvolve.drunet_weights", None)
    return [*filter(None, paths), *(Path(name) for names in named.values() for name in names)]


@contextmanager
def naming_errors(source: Path, config: Config) -> Iterator[None]:
    """Give the stages' complaints, which know no files, the place that they are about."""
    try:
        yield
    except ParameterError as error:
        raise InputError(f"{config.places.get(error.key, source)}: {error}") from None
    except ScanError as error:
        raise InputError(f"{source}: {error}") from None


def open_signal(
    files: ExitStack, scan: Path, empty: Path | None, config: Config, context: Context
) -> tuple[Signal, Header]:
    """Preprocess a scan. A series is read on demand, so `files` must stay open while it is used."""
    settings, file = config.preprocess, files.enter_context(open_file(scan))
    recording = mdf_scan.read_scan(file)
    _, sequence, channels = preprocess.geometry(recording, config)
    # Refuse an impossible grid before reading any frame.
    grids.image_grid(sequence, config, sequence.kernel_width(config.particles.saturation_field))
    for key, names in config.files("preprocess").items():
        if missing := [name for name in names if not os.path.isfile(name)]:
            raise ParameterError(key, f"no such file, {missing[0]}; check the path")
    empty_scan = transfer_function = calibration = snr = None
    if empty is not None:
        empty_scan = mdf_scan.read_empty_scan(files.enter_context(open_file(empty)))
        if empty.samefile(scan):
            raise InputError(f"{empty}: a scan cannot be its own background; give the empty scan")
    if isinstance(paths := settings.analog_transfer_function, tuple):
        transfer_function = load_transfer_function(
            paths, channels, sequence.omega / (2 * np.pi), context
        )
    if settings.model_transfer_function:
        path = Path(settings.model_transfer_function)
        calibration = mdf_scan.read_system_matrix(files.enter_context(open_file(path)))
        log.info("The model transfer function comes from %s: the result is hybrid.", path)
    if settings.snr_file:
        with open_file(Path(settings.snr_file)) as other:
            source, snr = mdf_scan.read_calibration_snr(other)
        compatibility.check_same_sequence(recording, source, channels)
        snr = snr[list(channels)]
    others = preprocess.Companions(empty_scan, transfer_function, calibration, snr)
    signal = preprocess.preprocess(recording, others, config, context)
    if "particles.diameter" not in config.places:
        assumed = f"{config.particles.diameter * 1e9:g} nm"
        context.warn(
            f"Assuming {assumed} particles. The image depends on it: set particles.diameter."
        )
    return signal, read_header(file, recording)
