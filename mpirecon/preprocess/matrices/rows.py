"""From a calibration scan to the rows of a system matrix, in two passes of bounded memory."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from mpirecon.arrays import Array
from mpirecon.config.reconstruction import Deconvolve
from mpirecon.context import Context
from mpirecon.data.measured_rows import MeasuredPatch, MeasuredRows, MeasuredSamples
from mpirecon.data.recording import Piece, SystemMatrix, distinct_rows, lattice_of
from mpirecon.data.signal import Signal
from mpirecon.errors import InputError, ParameterError
from mpirecon.physics.sequence import AXIS_NAMES, ScanSequence
from mpirecon.preprocess.matrices import matching
from mpirecon.preprocess.matrices.continuation import continued
from mpirecon.preprocess.matrices.statistics import (
    MIN_EMPTY_FRAMES,
    RowStatistics,
    lacks_background,
    row_statistics,
    strongest,
)

MAX_ROWS = 3000  # for each patch, which bounds the time of the solvers
MAX_VALUES = 2**25  # in all patches together: 256 MiB of complex64
MIN_ROWS = 50  # kept even if that exceeds MAX_VALUES
MIN_SNR = 1.15  # of a row's root mean square; just above the 1 that noise alone gives
FRAMES_PER_BACKGROUND = 4  # empty frames averaged before interpolating, which halves their noise
# The variance of those averages over their noise. Below it, interpolating would mainly add noise.
DRIFT_VARIANCE_RATIO = 3.0
ROWS_AT_ONCE = 256  # bounds the temporary copies

Pieces = Iterator[tuple[int, int, Piece]]
"""Those that are needed, each with its patch and its channel's index."""


def measured_rows(
    calibration: SystemMatrix,
    signal: Signal,
    axis_scale: Array,
    context: Context,
    settings: Deconvolve | None = None,
) -> MeasuredRows:
    """Compute `measured_samples`, and sort them into the lattice that their positions must fill.

    For a stack of planes the lattice is continued, except for Kaczmarz, which takes it as measured.
    """
    samples = measured_samples(calibration, signal, axis_scale, context, settings)
    coordinates, order = _lattice(samples, signal.sequence)
    for patch in {id(patch): patch for patch in samples.patches}.values():
        for start in range(0, patch.values.shape[1], ROWS_AT_ONCE):  # in place, to save memory
            some = slice(start, start + ROWS_AT_ONCE)
            patch.values[:, some] = patch.values[order, some]
    rows = MeasuredRows(
        samples.name,
        coordinates,
        samples.sample_size,
        samples.patches,
        samples.shifts,
        samples.iron,
        samples.scales,
    )
    is_kaczmarz = settings and settings.solver == "kaczmarz"
    return rows if is_kaczmarz else continued(rows, signal.sequence, context)


def measured_samples(
    calibration: SystemMatrix,
    signal: Signal,
    axis_scale: Array,
    context: Context,
    settings: Deconvolve | None = None,
) -> MeasuredSamples:
    """Read the calibration's rows of highest SNR, without background and in `signal`'s units.

    Frames at one position are averaged. `axis_scale` (3,) is the correction that the scan's
    gradient was given. If `settings` choose Kaczmarz, its thresholds select the rows.
    """
    recording = calibration.recording
    kaczmarz = settings if settings and settings.solver == "kaczmarz" else None
    sequence, positions = matching.calibration_fields(calibration, signal, axis_scale)
    matches, shifts = matching.matching_patches(sequence, recording, signal)
    matching.check_reach(recording.name, positions, sequence)
    for note in _notes(calibration, needs_size=kaczmarz is None):
        context.warn(note)
    scale = matching.scale_to_signal(recording, signal, context)
    usable = (scale != 0) & recording.measured
    usable[:, [0, -1]] = False

    used, patch_of_period = np.unique(matches).tolist(), recording.acquisition.patch_of_period
    pieces = partial(_pieces, calibration, used, signal.channels, context)
    statistics = row_statistics(pieces("Surveying the calibration"), recording, len(scale))
    positions, slot = _slots(positions, recording.is_background)
    repeats, periods = np.bincount(slot), np.bincount(patch_of_period)
    averaged = repeats[: len(positions)].mean()
    most = max(MAX_VALUES // (len(repeats) * len(used)), MIN_ROWS)
    if kaczmarz:
        bins = _kaczmarz_rows(calibration, statistics, usable, most, signal, kaczmarz, context)
    else:
        least = np.sqrt(1 + (MIN_SNR**2 - 1) / (averaged * periods[used].min()))
        bins = strongest(statistics.snr, usable & (statistics.snr >= least), min(most, MAX_ROWS))
    if not bins.any():
        raise InputError(
            f"{recording.name}: no frequency rises above the noise; use another calibration"
        )

    frames = np.arange(len(slot)) if calibration.acquired is None else calibration.acquired
    times, patches = np.bincount(slot, frames) / repeats, {}
    for patch, values in _sums(pieces("Reading the calibration"), used, slot, bins).items():
        values *= (scale[bins] / periods[patch]).astype(np.complex64)
        values /= repeats[:, None].astype(np.float32)
        full, empty = np.split(values, [len(positions)])
        noise = (statistics.noise * abs(scale))[bins] / np.sqrt(periods[patch])
        if len(empty) >= MIN_EMPTY_FRAMES:  # their successive differences leave any drift out
            steps = np.diff(empty[np.argsort(times[len(full) :])].astype(complex), axis=0)
            noise = np.sqrt(np.mean(abs(steps) ** 2, axis=0) / 2)
        if len(empty) and not recording.background_corrected:
            if kaczmarz and not kaczmarz.kaczmarz_weighting:
                full -= empty.mean(axis=0)
            else:
                _subtract_background(full, empty, times, frames[recording.is_background], noise)
        patches[patch] = MeasuredPatch(bins, full, noise / np.sqrt(averaged))
    strongest_rows = np.argsort(-statistics.snr[bins])[:ROWS_AT_ONCE]
    matching.warn_if_shifted(
        recording.name, positions, patches[used[0]].values[:, strongest_rows], sequence, context
    )
    if len(size := calibration.sample_size) == 1:
        size = size * np.isin(range(3), signal.sequence.axes)
    return MeasuredSamples(
        recording.name,
        positions,
        size,
        tuple(patches[n] for n in matches),
        shifts,
        calibration.iron,
        calibration.fields is not None,
        matching.gradient_scales(signal.sequence, sequence, matches),
    )


def _notes(calibration: SystemMatrix, needs_size: bool) -> list[str]:
    notes = [*calibration.notes, calibration.size_note * needs_size]
    if lacks_background(calibration.recording):
        notes.append(
            f"{calibration.recording.name} has no empty frames, so its background cannot be "
            "subtracted. The bins into which the drive field leaks are left out, which costs "
            "resolution. Mark any empty frames in /measurement/isBackgroundFrame, or if the "
            "background is gone already, set /measurement/isBackgroundCorrected."
        )
    return [note for note in notes if note]


def _pieces(
    calibration: SystemMatrix,
    patches: list[int],
    channels: tuple[int, ...],
    context: Context,
    label: str,
) -> Pieces:
    recording, done = calibration.recording, 0
    patch_of_period = recording.acquisition.patch_of_period
    rows = len(patch_of_period) * recording.channels * int(recording.measured.sum())
    for piece in calibration.pieces():
        context.progress(label, min(100 * done // (rows * len(recording.is_background)), 99), 100)
        done, patch = done + piece.values.size, int(patch_of_period[piece.period])
        if patch in patches and piece.channel in channels:
            yield patch, channels.index(piece.channel), piece
    context.progress(label, 100, 100)


def _slots(positions: Array, is_background: Array) -> tuple[Array, Array]:
    """Return the S distinct `positions` in order of occurrence, and each frame's slot in the sums.

    A foreground frame goes to its position, and each empty frame to a slot of its own from S on.
    """
    slot = np.empty(len(is_background), int)
    first, slot[~is_background] = distinct_rows(lattice_of(positions)[1])
    slot[is_background] = len(first) + np.arange(is_background.sum())
    return positions[first], slot


def _kaczmarz_rows(
    calibration: SystemMatrix,
    statistics: RowStatistics,
    usable: Array,
    most: int,
    signal: Signal,
    settings: Deconvolve,
    context: Context,
) -> Array:
    """Mark the rows (C, K) that pass Kaczmarz's band and SNR limit, by the file's SNR if usable."""
    name, snr, sequence = calibration.recording.name, statistics.snr, signal.sequence
    if calibration.snr is not None:
        if statistics.agrees_with(stored := calibration.snr[list(signal.channels)], usable):
            snr = stored
        else:
            context.warn(
                f"{name}: /calibration/snr does not match the spectra, so the frequency "
                "components are selected by an SNR that is estimated from the spectra."
            )
    in_band = sequence.omega / (2 * np.pi) >= settings.lowest_frequency(sequence.drive_frequencies)
    wanted = usable & in_band & (statistics.snr > 0)
    if not wanted.any():
        raise ParameterError(
            "deconvolve.kaczmarz_min_frequency", "it leaves no frequency component; lower it"
        )
    if (highest := snr[wanted].max()) < settings.kaczmarz_snr_threshold:
        problem = f"it leaves no row of {name}, whose highest SNR is {highest:.3g}; lower it"
        raise ParameterError("deconvolve.kaczmarz_snr_threshold", problem)
    wanted &= snr >= settings.kaczmarz_snr_threshold
    bins = strongest(snr, wanted, most)
    if wanted.sum() > most:
        context.warn(
            f"Of the {wanted.sum()} rows of {name} that reach deconvolve.kaczmarz_snr_threshold, "
            f"only {most} are kept, to save memory. To compare with another program, set both "
            f"thresholds above {snr[bins].min():.3g}."
        )
    return bins


def _sums(pieces: Pieces, patches: list[int], slot: Array, bins: Array) -> dict[int, Array]:
    """Sum the rows `bins` (C, K) of all frames by `slot`: (slots, R) for each patch."""
    row_of = np.cumsum(bins).reshape(bins.shape) - 1
    sums = {patch: np.zeros((slot.max() + 1, bins.sum()), np.complex64) for patch in patches}
    for patch, channel, piece in pieces:
        if (wanted := bins[channel, piece.bins]).any():
            order = np.argsort(slot[piece.frames])
            slots, starts = np.unique(slot[piece.frames][order], return_index=True)
            values = np.add.reduceat(piece.values[:, wanted][order], starts)
            sums[patch][np.ix_(slots, row_of[channel, piece.bins[wanted]])] += values
    return sums


def _subtract_background(
    full: Array, empty: Array, times: Array, ranks: Array, noise: Array
) -> None:
    """Subtract the background from `full` (S, R) in place, interpolating rows that drift.

    `times` are those of the positions and then of the `empty` frames (E, R). `ranks` (E,) give the
    empty frames' order among all frames.
    """
    order = np.argsort(ranks)
    blocks = np.split(order, np.flatnonzero(np.diff(ranks[order]) > 1) + 1)
    count = min(len(blocks), len(empty) // FRAMES_PER_BACKGROUND or 1)
    groups = np.array_split(range(len(blocks)), count)
    blocks = [np.concatenate([blocks[n] for n in group]) for group in groups]
    mean = empty.mean(axis=0)
    changes = np.array([empty[block].mean(axis=0) for block in blocks]) - mean
    variance = np.array([*map(len, blocks)]) @ abs(changes.astype(complex)) ** 2 / max(count - 1, 1)
    means = mean + changes * (variance > DRIFT_VARIANCE_RATIO * noise**2)
    position = np.interp(times[: len(full)], [ranks[b].mean() for b in blocks], range(count))
    for position_index, (share, index) in enumerate(zip(*np.modf(position), strict=True)):
        before, after = means[int(index)], means[min(int(index) + 1, count - 1)]
        full[position_index] -= before + np.float32(share) * (after - before)


def _lattice(samples: MeasuredSamples, sequence: ScanSequence) -> tuple[tuple[Array, ...], Array]:
    """Return the coordinates (m) along each axis, and the samples' order on that lattice."""
    name, (coordinates, indices) = samples.name, lattice_of(samples.positions)
    shape = tuple(map(len, coordinates))
    if len(indices) != np.prod(shape, dtype=float):
        raise InputError(
            f"{name}: the positions in /calibration do not fill a rectangular grid; "
            "give the file to 'mpirecon calibrate', and use its result with --tracer"
        )
    if flat_axes := [AXIS_NAMES[a] for a in range(3) if sequence.sweep[a] and shape[a] == 1]:
        raise InputError(
            f"{name}: /calibration/size has one position along {flat_axes[0]}, which the scan "
            "sweeps; use a calibration that covers the scan"
        )
    low, high = covered = sequence.covered_boxes[0] - samples.shifts[0]
    for axis, nodes in enumerate(coordinates):
        if len(nodes) > 1:
            first, last = 1.5 * nodes[[0, -1]] - 0.5 * nodes[[1, -2]]
            if last < low[axis] - 1e-9 or first > high[axis] + 1e-9:
                raise matching.misplaced(name, samples.positions, covered)
    return coordinates, np.argsort(np.ravel_multi_index(indices.T, shape))
