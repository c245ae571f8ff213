"""Screening the foreground frames, and grouping those that are left into images."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mpirecon.arrays import Array
from mpirecon.context import Context, log
from mpirecon.errors import ScanError
from mpirecon.preprocess.averaging import Averager
from mpirecon.preprocess.screening.clipping import find_clipping
from mpirecon.preprocess.screening.frames import Screened, screen_frames
from mpirecon.preprocess.screening.notes import Notes, name_channels, name_numbers


class Images(NamedTuple):
    """The grouping of frames into F images.

    groups: the frames of each image, (F, frames). shown: (F,) the group that each one shows.
    An image with no sound samples repeats the last that has some, so that a series keeps its pace.
    """

    groups: Array
    shown: Array


def screen_scan(
    source: Averager, groups: Array, steady: bool, notes: Notes, context: Context
) -> tuple[Screened, Images]:
    """Screen the frames `groups` (F, frames per image), and drop channels that recorded nothing.

    `steady`: whether all are meant to be alike.
    """
    screened = screen_frames(source, groups.ravel(), steady, context, "Reading the scan")
    live = tuple(channel for channel in source.channels if channel not in screened.dead)
    if not screened.statistics or not live:
        raise ScanError(
            "nothing was recorded: the samples of every chosen frame are constant, in at least "
            "one patch; export the scan again, or check preprocess.frames and preprocess.channels"
        )
    if screened.dead:
        notes.warnings.append(
            f"Nothing was recorded on {name_channels(screened.dead)}, so the image is made from "
            f"{name_channels(live)} and has less resolution. Check the cable and the amplifier."
        )
        return screen_scan(replace(source, channels=live), groups, steady, notes, context)
    if not screened.varies and screened.left_out.pop("copied", None) is not None:
        log.info("All frames are the same, so they count as one.")  # which changes no average
    images, messages = _choose_images(screened.source, groups), screened.messages()
    if (count := len(images.groups)) < len(groups):
        messages[0] += f" The series has {count} images instead of {len(groups)}."
    if (repeating := np.flatnonzero(images.shown != np.arange(count))).size:
        messages[0] += f" The last intact image is repeated as {name_numbers('image', repeating)}."
    notes.warnings += messages
    notes.faults += find_clipping(screened)
    return screened, images


def _choose_images(source: Averager, groups: Array) -> Images:
    """Keep the images from the first to the last that has a period left in every patch."""
    whole = np.flatnonzero(source.counts(groups).all(axis=1))
    if not whole.size:
        raise ScanError(
            "no image has intact samples in every patch; raise preprocess.frames_per_image"
        )
    shown = np.arange(whole[0], whole[-1] + 1)
    return Images(groups[shown], whole[np.searchsorted(whole, shown, "right") - 1] - whole[0])
