"""A calibration at nine places, cut from a whole system matrix."""

import itertools
from pathlib import Path

import h5py
import numpy as np

from mpirecon.arrays import Array
from mpirecon.config.loading import build_config, mapping_layer
from mpirecon.errors import InputError
from mpirecon.io.formats.hdf5 import open_file
from mpirecon.io.formats.hdf5_writing import write_values
from mpirecon.io.formats.mdf.calibration import read_system_matrix
from mpirecon.io.formats.mdf.layout import read_layout
from mpirecon.io.formats.mdf.measurement import read_frames
from mpirecon.io.store.atomic import Outputs
from tools.scenes import Settings

REACH = 8e-3  # m from the centre along x and y: well within what the drive covers


def write_nine_places(matrix: Path, output: Path, settings: Settings) -> Path:
    """The frames nearest to 3 × 3 places of the plane z = 0 and all empty ones, as they are."""
    config = build_config(mapping_layer(settings, "the figure's settings"))
    with open_file(matrix) as file, Outputs([output], [matrix]) as outputs:
        if file.flag("measurement/isSparsityTransformed"):
            raise InputError(f"{matrix}: is compressed, so it holds no frame as it was measured")
        calibration = read_system_matrix(file, config.preprocess, config.particles)
        recording, chosen = calibration.recording, _nearest(calibration.positions)
        frames = np.r_[recording.foreground_frames[chosen], recording.background_frames]
        when = frames if calibration.acquired is None else calibration.acquired[frames]
        values = {
            "acquisition/numFrames": len(frames),
            "measurement/data": read_frames(file, read_layout(file), frames, slice(None)),
            "measurement/isBackgroundFrame": recording.is_background[frames],
            "measurement/isFastFrameAxis": False,
            "measurement/isFramePermutation": True,
            "measurement/framePermutation": when.argsort().argsort() + 1,
            "calibration/method": "robot",
            "calibration/positions": calibration.positions[chosen],
        }
        with h5py.File(matrix) as source, outputs.hdf5(output) as (target, _):

            def copy(name: str, item: object) -> None:
                is_kept = name not in values and not name.startswith("calibration/")
                if is_kept and isinstance(item, h5py.Dataset):
                    source.copy(name, target, name)

            source.visititems(copy)
            write_values(target, values)
    return output


def _nearest(positions: Array) -> Array:
    wanted = np.array([*itertools.product((-REACH, 0, REACH), (-REACH, 0, REACH), (0,))])
    return np.unique(np.linalg.norm(positions - wanted[:, None], axis=2).argmin(axis=1))
