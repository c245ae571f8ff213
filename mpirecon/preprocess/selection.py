"""Matching parameters to a scan: which patches, channels and frames."""

import numpy as np

from mpirecon import limits
from mpirecon.arrays import Array
from mpirecon.config.axes import axis_names
from mpirecon.config.preprocess import Preprocess
from mpirecon.config.values import counted
from mpirecon.context import Context
from mpirecon.data.recording import Acquisition, Recording
from mpirecon.errors import ParameterError
from mpirecon.physics.sequence import AXIS_NAMES, ScanSequence


def gradient_factors(settings: Preprocess) -> Array:
    """Return the factors (3,) on the gradient's columns. A negative one mirrors the image."""
    scale = settings.gradient_scale
    factors = np.array(scale * 3 if len(scale) == 1 else (*scale, 1.0)[:3])
    return factors * [-1 if name in settings.flip_axes else 1 for name in AXIS_NAMES]


def choose_patches(acquisition: Acquisition, settings: Preprocess) -> Array:
    key, available = "preprocess.patches", len(acquisition.offset)
    patches = np.arange(available) if settings.patches == "all" else np.sort(settings.patches) - 1
    if patches[-1] >= available:
        raise ParameterError(
            key, f"the scan has {counted(available, 'patch', 'patches')}; count from 1"
        )
    if len(patches) * acquisition.samples // acquisition.cycles > limits.SAMPLES_PER_IMAGE:
        raise ParameterError(
            key, f"over the limit of {limits.SAMPLES_PER_IMAGE} samples in one image; pick fewer"
        )
    if not acquisition.drive.strength[patches].any():
        raise ParameterError(key, "the drive field is off in these patches; pick others")
    return patches


def choose_channels(
    scan: Recording, sequence: ScanSequence, settings: Preprocess
) -> tuple[int, ...]:
    if settings.channels == "auto":
        wanted = sorted({*sequence.axes, *sequence.drive_axes})
        channels = tuple(axis for axis in wanted if axis in scan.receiver_axes)
    elif settings.channels == "all":
        channels = scan.receiver_axes
    else:
        channels = tuple(AXIS_NAMES.index(name) for name in settings.channels)
    if not channels or not set(channels) <= set(scan.receiver_axes):
        raise ParameterError(
            "preprocess.channels",
            f"the scan only has {axis_names(scan.receiver_axes)}; pick from those, or correct "
            "them with preprocess.receivers",
        )
    return channels


def choose_frames(scan: Recording, settings: Preprocess, context: Context) -> Array:
    """Group the chosen foreground frames into images: (F, frames per image)."""
    frames = scan.foreground_frames
    if settings.frames != "all":
        if settings.frames[1] > len(frames):
            problem = f"the scan has {counted(len(frames), 'foreground frame')}; count from 1"
            raise ParameterError("preprocess.frames", problem)
        frames = frames[settings.frames[0] - 1 : settings.frames[1]]
    if settings.motion_states:
        if settings.frames_per_image not in ("all", 1):  # the stock configs for series set 1
            problem = "preprocess.motion_states sorts single frames; leave one of the two out"
            raise ParameterError("preprocess.frames_per_image", problem)
        return frames[None]
    group = len(frames) if settings.frames_per_image == "all" else settings.frames_per_image
    if group > len(frames):
        problem = f"the scan has only {counted(len(frames), 'foreground frame')}; give at most that"
        raise ParameterError("preprocess.frames_per_image", problem)
    if left := len(frames) % group:
        context.warn(
            f"The last image would have only {left} of its {group} frames, so it is left out. "
            "Change preprocess.frames_per_image to use every frame."
        )
    return frames[: len(frames) - left].reshape(-1, group)
