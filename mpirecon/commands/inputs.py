"""Opening a scan together with the files that its parameters name."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path

import numpy as np

from mpirecon.calibration.debye.feed_through import is_free_of_feed_through
from mpirecon.config.axes import axis_names
from mpirecon.config.model import Config
from mpirecon.config.preprocess import Preprocess
from mpirecon.context import Context, log
from mpirecon.data.recording import Recording
from mpirecon.data.signal import Signal
from mpirecon.errors import InputError, ParameterError, ScanError
from mpirecon.io import scans
from mpirecon.io.formats.field_file import read_field
from mpirecon.io.formats.mdf.header import Header, scanner_name
from mpirecon.io.formats.provenance import Provenance, Record
from mpirecon.io.formats.tracer_arrays import linked_arrays
from mpirecon.io.formats.transfer_files import load_transfer_function
from mpirecon.io.store.downloads import DRUNET
from mpirecon.models import grids
from mpirecon.pipeline import Pipeline, load_denoiser_weights
from mpirecon.preprocess import compatibility
from mpirecon.preprocess import stage as preprocess
from mpirecon.preprocess.background import feed_through
from mpirecon.preprocess.geometry.joining import joined
from mpirecon.preprocess.geometry.measured_field import with_measured_field
from mpirecon.preprocess.selection import gradient_factors

_WEIGHTS = "deconvolve.drunet_weights"


def input_files(config: Config, *paths: Path | None, sections: tuple[str, ...] = ()) -> list[Path]:
    """List every file that a reconstruction reads, or only those that its `sections` need.

    These are `paths`, the files that the parameters name, and all in which those keep their data.
    """
    named = config.files(*sections)
    if config.deconvolve.denoiser != "drunet":
        named.pop(_WEIGHTS, None)
    elif _WEIGHTS in config.values(*sections):
        named.setdefault(_WEIGHTS, (str(DRUNET.path),))
    given = [*filter(None, paths), *(Path(name) for names in named.values() for name in names)]
    calibrations = [path for path in map(Path, config.calibration_files) if path in given]
    given += [arrays for path in calibrations for arrays in linked_arrays(path)]
    return list(dict.fromkeys(file for path in given for file in scans.source_files(path)))


@contextmanager
def naming_errors(source: Path, config: Config) -> Iterator[None]:
    """Prefix a stage's error with the scan's name, or with where its parameter was set."""
    try:
        yield
    except ParameterError as error:
        raise InputError(f"{config.locations.get(error.key, source)}: {error}") from None
    except ScanError as error:
        raise InputError(f"{source}: {error}") from None


@contextmanager
def opened_scan(
    scan: Path,
    empty: Path | None,
    config: Config,
    context: Context,
    command: str,
    inputs: Sequence[Path],
    for_image: bool = True,
) -> Iterator[tuple[Pipeline, Record]]:
    """Provide a scan's pipeline, and the record of `command` and its `inputs`."""
    with ExitStack() as files, naming_errors(scan, config):
        if for_image:  # fetch them, so that they can be recorded, or refuse before any work
            load_denoiser_weights(config, context)
        signal, header = open_signal(files, scan, empty, config, context)
        provenance = Provenance().then(command, inputs)
        yield Pipeline(signal, config, context), Record(header, config.values(), provenance)


def check_files_exist(config: Config, *sections: str) -> None:
    for key, names in config.files(*sections).items():
        if missing := [name for name in names if not os.path.exists(name)]:
            raise ParameterError(key, f"no such file, {missing[0]}; check the path")


def open_signal(
    files: ExitStack, scan: Path, empty: Path | None, config: Config, context: Context
) -> tuple[Signal, Header]:
    """Preprocess a scan. A series is read on demand, so `files` must stay open while it is used."""
    check_files_exist(config, "preprocess", "particles", "scanner")
    settings, readings = config.preprocess, config.scanner.field
    field = read_field(Path(readings)).field if readings and readings != "linear" else None
    further = _further_scans(scan, settings)
    signal, header = _open_one(files, scan, empty, config, context)
    for path, own_empty in further:
        own = config.changed("preprocess", patches="all", gradient="auto", offsets="auto")
        with naming_errors(path, own):
            other, _ = _open_one(files, path, own_empty, own, context, fallback=empty)
            signal = joined(signal, other)
    if field:
        sequence = with_measured_field(signal.sequence, field, gradient_factors(settings), context)
        signal = replace(signal, sequence=sequence)
    return signal, header


def _further_scans(scan: Path, settings: Preprocess) -> list[tuple[Path, Path | None]]:
    """Pair each of `preprocess.further_scans` with its empty scan, or with None."""
    paths = [Path(name) for name in settings.further_scans or ()]
    empties = [Path(name) for name in settings.further_backgrounds or ()]
    if empties and len(empties) != len(paths):
        problem = f"give one for each of the {len(paths)} in preprocess.further_scans"
        raise ParameterError("preprocess.further_backgrounds", problem)
    if paths and settings.motion_states:
        problem = "the phases of a motion cannot be matched between scans; reconstruct each alone"
        raise ParameterError("preprocess.further_scans", problem)
    if len({os.path.realpath(path) for path in (scan, *paths)}) <= len(paths):
        raise ParameterError("preprocess.further_scans", "a scan is given twice; list each once")
    return list(zip_longest(paths, empties))


def _open_one(
    files: ExitStack,
    scan: Path,
    empty: Path | None,
    config: Config,
    context: Context,
    fallback: Path | None = None,
) -> tuple[Signal, Header]:
    """Preprocess one scan. `fallback` is used if it has neither `empty` nor empty frames."""
    opened = files.enter_context(scans.open_scan(scan, config.preprocess))
    for note in opened.notes:
        context.warn(note)
    recording = opened.recording
    axes = recording.receiver_axes
    if config.preprocess.receivers == "auto" and axes != tuple(range(len(axes))):
        log.info("The stored channels are taken as %s.", axis_names(axes))
    _, sequence, _ = preprocess.geometry(recording, config)
    is_averaged = (config.preprocess.frames, config.preprocess.frames_per_image) == ("all", "all")
    if opened.is_calibration and is_averaged and len(recording.foreground_frames) > 1:
        raise InputError(
            f"{scan}: this is a calibration, whose frames show a sample at different places; give "
            "it to 'mpirecon calibrate' or, if they fill a grid, as --system-matrix for a scan; or "
            "pick one place with preprocess.frames"
        )
    # Refuse an impossible grid before reading any frame. The widest kernel gives the fewest voxels.
    grids.image_grid(sequence, config, np.full(3, np.inf))
    if empty is None and not recording.is_background.any():
        empty = fallback
    if empty is not None and os.path.exists(empty) and empty.samefile(scan):
        raise InputError(f"{empty}: a scan cannot be its own background; give the empty scan")
    others = _open_companions(files, recording, empty, config, context)
    spectra = preprocess.mean_spectra(recording, others, config, context)
    has_background = recording.background_corrected or recording.is_background.any() or empty
    harmonics = ~feed_through.mixing_bins(recording.acquisition)
    if (
        not has_background
        and harmonics.any()
        and is_free_of_feed_through(
            config, context, sequence, spectra.channels, spectra.unmasked, harmonics
        )
    ):
        log.info("The scan shows no feed-through, so it is used without a background.")
        recording = replace(recording, background_corrected=True)
        spectra = preprocess.mean_spectra(recording, others, config, context)
    return replace(spectra.signal(), scanner=scanner_name(opened.header)), opened.header


def _open_companions(
    files: ExitStack, recording: Recording, empty: Path | None, config: Config, context: Context
) -> preprocess.Companions:
    settings = config.preprocess
    _, sequence, channels = preprocess.geometry(recording, config)
    empty_scan = transfer_function = calibration = snr = None
    if empty is not None:
        empty_scan = files.enter_context(scans.open_background(empty, settings))
    if isinstance(paths := settings.analog_transfer_function, tuple):
        frequencies = sequence.omega / (2 * np.pi)
        transfer_function = load_transfer_function(
            paths, recording.receivers or (), channels, frequencies, settings, context.warn
        )
    if settings.model_transfer_function:
        path = Path(settings.model_transfer_function)
        calibration = files.enter_context(scans.open_calibration(path, settings, config.particles))
        for note in calibration.notes:
            context.warn(note)
        log.info("The model transfer function comes from %s: the result is hybrid.", path)
    if settings.snr_file:
        source, snr = scans.read_calibration_snr(Path(settings.snr_file), settings)
        compatibility.check_same_sequence(recording, source, channels)
        snr = snr[list(channels)]
    return preprocess.Companions(empty_scan, transfer_function, calibration, snr)
