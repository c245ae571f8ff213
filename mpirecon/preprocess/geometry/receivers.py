"""Assigning an axis to each stored receive channel, for which MDF has no dataset."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np

from mpirecon.arrays import Array
from mpirecon.config.axes import axis_names
from mpirecon.config.preprocess import Preprocess
from mpirecon.config.values import counted
from mpirecon.data.recording import EVERY, Acquisition, Piece, Receivers, Recording, SystemMatrix
from mpirecon.errors import InputError, ParameterError
from mpirecon.physics.sequence import AXIS_NAMES

KEY = "preprocess.receivers"


def find_receivers(recording: Recording, settings: Preprocess) -> Receivers:
    """Find each channel's axis: from the parameters, the file, or else the drive and offsets."""
    count = recording.channels
    if settings.receivers != "auto":
        return _given(settings.receivers, count)
    if recording.receivers is not None:
        return recording.receivers
    if count >= 3:
        return (0, 1, 2, *[None] * (count - 3))
    asked = () if isinstance(settings.channels, str) else map(AXIS_NAMES.index, settings.channels)
    readings = _readings(recording.acquisition, count, set(asked))
    if len(readings) > 1:
        choices = " or ".join(f"[{axis_names(reading)}]" for reading in readings)
        raise InputError(
            f"{recording.name}: /acquisition/receiver/numChannels is {count}, and the file does "
            f"not say which axes were recorded; set {KEY} to {choices}"
        )
    return readings[0]


def _given(names: tuple[str, ...], count: int) -> Receivers:
    if len(names) != count:
        problem = f"the scan stores {counted(count, 'channel')}; give an axis, or unused, for each"
        raise ParameterError(KEY, problem)
    axes = [name for name in names if name != "unused"]
    if not axes or len(set(axes)) < len(axes):
        raise ParameterError(KEY, "name at least one axis, and none twice; mark the rest unused")
    return tuple(None if name == "unused" else AXIS_NAMES.index(name) for name in names)


def _readings(acquisition: Acquisition, count: int, asked: set[int]) -> list[tuple[int, ...]]:
    """List the likeliest distinct assignments of axes to `count` channels, in the order x, y, z.

    A scanner receives along the axes that it drives, and then along those on which patches move.
    """
    driven = set(np.flatnonzero(acquisition.drive.strength.any(axis=(0, 2))).tolist())
    stepped = set(np.flatnonzero(np.ptp(acquisition.offset, axis=0) > 1e-6).tolist())

    def likelihood(axes: tuple[int, ...]) -> list[int]:
        return [len(group.intersection(axes)) for group in (driven, asked, stepped)]

    readings = list(combinations(range(3), count))
    best, used = max(map(likelihood, readings)), driven | asked | stepped
    distinct: dict[Receivers, tuple[int, ...]] = {}
    for axes in (axes for axes in readings if likelihood(axes) == best):
        distinct.setdefault(tuple(axis if axis in used else None for axis in axes), axes)
    return list(distinct.values())


def by_axis(recording: Recording, receivers: Receivers) -> Recording:
    """Sort a recording's channels into the order x, y, z.

    An axis without a receiver holds zeros.
    """
    if receivers == tuple(range(len(receivers))):
        return replace(recording, receivers=receivers)

    def read(frames: Array, periods: slice, channels: slice = EVERY) -> Array:
        return sort_channels(recording.read(frames, periods), receivers)[:, :, channels]

    transfer_function, induction = recording.transfer_function, recording.induction
    if transfer_function is not None:
        transfer_function = sort_channels(transfer_function, receivers)
    induction = sort_channels(induction[:, None], receivers, absent=1)[:, 0]
    return replace(
        recording,
        channels=len(induction),
        receivers=receivers,
        transfer_function=transfer_function,
        induction=induction,
        read=read,
    )


def calibration_by_axis(calibration: SystemMatrix, receivers: Receivers) -> SystemMatrix:
    def pieces() -> Iterator[Piece]:
        for piece in calibration.pieces():
            if (axis := receivers[piece.channel]) is not None:
                yield piece._replace(channel=axis)

    return replace(
        calibration,
        recording=by_axis(calibration.recording, receivers),
        snr=None if calibration.snr is None else sort_channels(calibration.snr, receivers),
        pieces=pieces,
    )


def sort_channels(values: Array, receivers: Receivers, absent: float = 0) -> Array:
    """Reorder (..., stored channels, K) to (..., axes, K), filling missing axes with `absent`."""
    stored = {axis: channel for channel, axis in enumerate(receivers) if axis is not None}
    result = np.full((*values.shape[:-2], max(stored) + 1, values.shape[-1]), absent, values.dtype)
    result[..., list(stored), :] = values[..., list(stored.values()), :]
    return result
