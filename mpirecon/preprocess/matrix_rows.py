"""From a calibration scan to the rows of a system matrix, in two passes of bounded memory."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mpirecon.arrays import Array
from mpirecon.context import Context
from mpirecon.data.measured_rows import MeasuredPatch, MeasuredRows, MeasuredSamples
from mpirecon.data.recording import Piece, Recording, SystemMatrix
from mpirecon.data.signal import Signal
from mpirecon.errors import InputError
from mpirecon.physics.sequence import AXIS_NAMES, ScanSequence
from mpirecon.preprocess.transfer import reciprocal

MOST_ROWS, MOST_VALUES = 3000, 2**25  # for each patch, and for all of them
LEAST_SNR = 1.15  # of a row's root mean square; noise alone gives 1
FRAMES_PER_BACKGROUND = 4  # empty frames that are averaged before interpolating in time
SAME_PLACE = 1e-6


def measured_rows(
    calibration: SystemMatrix, signal: Signal, axis_scale: Array, context: Context
) -> MeasuredRows:
    """`measured_samples`, sorted into the lattice that their places must fill."""
    samples = measured_samples(calibration, signal, axis_scale, context)
    places, order = _places(samples, signal.sequence)
    distinct = {id(patch): patch for patch in samples.patches}
    by_id = {key: replace(patch, values=patch.values[order]) for key, patch in distinct.items()}
    patches = tuple(by_id[id(patch)] for patch in samples.patches)
    size = np.zeros(3) if samples.sample_size is None else samples.sample_size
    return MeasuredRows(samples.name, places, size, patches, samples.shifts, samples.iron)


def measured_samples(
    calibration: SystemMatrix, signal: Signal, axis_scale: Array, context: Context
) -> MeasuredSamples:
    """The calibration's strongest rows without their background, in the units of `signal`.

    `axis_scale` (3,) is the correction that the scan's gradient was given.
    """
    recording = calibration.recording
    patch_of_period = recording.acquisition.patch_of_period
    sequence = recording.acquisition.sequence(np.arange(patch_of_period.max() + 1), axis_scale)
    matches, shifts = _matching_patches(sequence, recording, signal)
    scale = _scale(recording, signal)
    used, frames = np.unique(matches).tolist(), len(recording.is_background)

    def pieces(label: str) -> Iterator[tuple[int, int, Piece]]:
        """Those that are needed, each with its patch and the index of its channel."""
        total, done = frames * recording.channels * len(patch_of_period) * scale.shape[1], 0
        for piece in calibration.pieces():
            context.progress(label, min(100 * done // total, 99), 100)
            done, patch = done + piece.values.size, int(patch_of_period[piece.period])
            if patch in used and piece.channel in signal.channels:
                yield patch, signal.channels.index(piece.channel), piece
        context.progress(label, 100, 100)

    if calibration.snr is None:
        merit = _merit(pieces("Surveying the calibration"), recording, scale)
    else:
        merit = calibration.snr[list(signal.channels)]
    merit = np.where((scale != 0) & recording.measured, np.nan_to_num(merit), 0)
    merit[:, [0, -1]] = 0
    count = max(min(MOST_ROWS, MOST_VALUES // (frames * len(used))), 50)
    bins = merit >= max(np.sort(merit, axis=None)[-count:][0], LEAST_SNR)
    if not bins.any():
        raise InputError(f"{recording.name}: no bin rises above the noise; use another calibration")

    row_of = np.cumsum(bins).reshape(bins.shape) - 1
    sums = {patch: np.zeros((frames, bins.sum()), np.complex64) for patch in used}
    for patch, channel, piece in pieces("Reading the calibration"):
        wanted = bins[channel, piece.bins]
        sums[patch][piece.frames, row_of[channel, piece.bins[wanted]]] += piece.values[:, wanted]
    patches = {}
    for patch in used:
        values = sums.pop(patch)
        values *= (scale[bins] / (patch_of_period == patch).sum()).astype(np.complex64)
        noise = _subtract_background(values, calibration)
        patches[patch] = MeasuredPatch(bins, values[recording.foreground_frames], noise)
    return MeasuredSamples(
        recording.name,
        calibration.positions,
        calibration.sample_size,
        tuple(patches[n] for n in matches),
        shifts,
        calibration.iron,
    )


def _merit(pieces: Iterator[tuple[int, int, Piece]], recording: Recording, scale: Array) -> Array:
    """The SNR (C, K): the spread over the places, over that of the empty frames.

    Without empty frames the weakest rows stand in for the noise.
    """
    sums, squares = np.zeros((2, *scale.shape), complex), np.zeros((2, *scale.shape))
    counts = np.zeros((2, *scale.shape))
    for _, channel, piece in pieces:
        empty = recording.is_background[piece.frames]
        for kind, values in enumerate((piece.values[~empty], piece.values[empty])):
            sums[kind, channel, piece.bins] += values.sum(axis=0, dtype=complex)
            squares[kind, channel, piece.bins] += np.sum(abs(values.astype(complex)) ** 2, axis=0)
            counts[kind, channel, piece.bins] += len(values)
    spread = (squares - abs(sums) ** 2 / counts.clip(1)).clip(0) / (counts - 1).clip(1)
    power, noise = spread * abs(scale) ** 2
    if recording.background_frames.size < 3:
        noise = np.full(power.shape, np.quantile(power[power > 0], 0.02) if power.any() else 1)
    return np.sqrt(power / np.maximum(noise, 1e-14 * power.max() + 1e-300))


def _subtract_background(values: Array, calibration: SystemMatrix) -> Array:
    """In place, following its drift if empty frames were taken in between. Returns the noise."""
    recording, acquired = calibration.recording, calibration.acquired
    times = np.arange(len(values)) if acquired is None else acquired
    empty = recording.background_frames[np.argsort(times[recording.background_frames])]
    noise = np.zeros(values.shape[1])
    if len(empty) > 2:
        noise = np.sqrt(np.mean(abs(np.diff(values[empty], axis=0)) ** 2, axis=0) / 2)
    if recording.background_corrected or not len(empty):
        return noise
    blocks = np.split(empty, np.flatnonzero(np.diff(times[empty]) > 1) + 1)
    groups = np.array_split(
        range(len(blocks)), min(len(blocks), len(empty) // FRAMES_PER_BACKGROUND or 1)
    )
    blocks = [np.concatenate([blocks[n] for n in group]) for group in groups]
    means = np.array([values[block].mean(axis=0) for block in blocks])
    position = np.interp(times, [times[block].mean() for block in blocks], range(len(blocks)))
    for frame, (share, index) in enumerate(zip(*np.modf(position), strict=True)):
        before, after = means[int(index)], means[min(int(index) + 1, len(means) - 1)]
        values[frame] -= before + np.float32(share) * (after - before)
    return noise


def _places(samples: MeasuredSamples, sequence: ScanSequence) -> tuple[tuple[Array, ...], Array]:
    """The coordinates along each axis, and the samples in the order of that lattice."""
    name, places, indices = samples.name, [], []
    for along in samples.positions.T:
        rising = np.sort(along)
        places.append(rising[np.r_[True, np.diff(rising) > SAME_PLACE]])
        indices.append(np.searchsorted(places[-1], along, "right") - 1)
    shape = tuple(map(len, places))
    flat = np.ravel_multi_index(indices, shape)
    if not len(flat) == len(np.unique(flat)) == np.prod(shape, dtype=float):
        raise InputError(
            f"{name}: /calibration/positions do not fill a rectangular grid once; "
            "give the file to 'mpirecon calibrate', and use its result with --tracer"
        )
    if flat_axes := [AXIS_NAMES[a] for a in range(3) if sequence.sweep[a] and shape[a] == 1]:
        raise InputError(
            f"{name}: /calibration/size has one place along {flat_axes[0]}, which the scan "
            "sweeps; use a calibration that covers the scan"
        )
    return tuple(places), np.argsort(flat)


def _matching_patches(
    theirs: ScanSequence, recording: Recording, signal: Signal
) -> tuple[list[int], Array]:
    """For each of the scan's patches the nearest with the same drive, and the shift to it."""
    ours = signal.sequence

    def require(same: object, dataset: str) -> None:
        if not same:
            raise _another_sequence(recording, f"/acquisition/{dataset}")

    def close(first: Array, second: Array, tolerance: float) -> bool:
        limit = tolerance * abs(first).max()
        return first.shape == second.shape and abs(first - second).max() <= limit

    require(recording.channels > max(signal.channels), "receiver/numChannels")
    require(close(ours.drive_frequencies, theirs.drive_frequencies, 1e-6), "drivefield/divider")
    require(np.isclose(ours.step, theirs.step, 1e-6, 0), "receiver/bandwidth")
    require(ours.samples == theirs.samples, "receiver/numSamplingPoints")
    require(ours.gradient.ndim == theirs.gradient.ndim, "gradient")
    offsets, their_offsets = ours.field.mean(axis=1), theirs.field.mean(axis=1)
    matches = []
    for patch, offset in enumerate(offsets):
        drive, nearest = ours.field[patch] - offset, np.argsort(abs(their_offsets - offset).sum(1))
        alike = [n for n in nearest if close(ours.gradient_of(patch), theirs.gradient_of(n), 0.02)]
        require(alike, "gradient")
        drives = {n: theirs.field[n] - their_offsets[n] for n in alike}
        alike = [n for n in alike if close(abs(drive).max(0), abs(drives[n]).max(0), 0.02)]
        require(alike, "drivefield/strength")
        alike = [n for n in alike if close(drive, drives[n], 0.03)]
        require(alike, "drivefield/phase or waveform")
        matches.append(int(alike[0]))
    shifts = ours.positions.mean(axis=1) - theirs.positions.mean(axis=1)[matches]
    return matches, shifts


def _scale(recording: Recording, signal: Signal) -> Array:
    """From the calibration's stored values to the signal's, (C, K)."""
    scale = np.asarray(signal.transfer)
    if recording.transfer_function_corrected == signal.precorrected:
        return reciprocal(scale)
    if recording.transfer_function is None:
        raise _another_sequence(recording, "/measurement/isTransferFunctionCorrected")
    stored = recording.transfer_function[list(signal.channels)]
    return reciprocal(scale * stored) if signal.precorrected else stored * reciprocal(scale)


def _another_sequence(recording: Recording, dataset: str) -> InputError:
    return InputError(
        f"{recording.name}: this calibration and the scan differ in {dataset}; use one that was "
        "recorded and processed like the scan, or give it to 'mpirecon calibrate' and use --tracer"
    )
