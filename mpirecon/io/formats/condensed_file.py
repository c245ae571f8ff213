"""The group of an image file that holds its condensed scan. docs/measuring.md has the layout."""

from collections.abc import Callable

import h5py
import numpy as np

from mpirecon.arrays import Array
from mpirecon.data.condensed_scan import CondensedScan
from mpirecon.data.frames import Frames
from mpirecon.io.formats.hdf5 import Reader
from mpirecon.io.formats.hdf5_writing import write_values
from mpirecon.physics.grid import Grid

GROUP = "reconstruction/_scan"


def write_condensed(file: h5py.File, scan: CondensedScan) -> Callable[[int, Array], None]:
    """Write all but the frames' data. The result writes those, given images from a start on."""
    scale, group = abs(scan.response).max(), file.require_group(GROUP)
    values = {
        "size": scan.lattice.size,
        "fieldOfView": scan.lattice.fov,
        "fieldOfViewCenter": scan.lattice.centre,
        "tracerNames": scan.names,
        "response": (scan.response / scale).astype(np.float32),
        "responseScale": scale,
        "scene": scan.scene,
        "noise": scan.noise,
        "strength": scan.strength,
        "scaleDeviation": scan.scale_deviation,
    }
    write_values(group, values)
    data = group.create_dataset("data", (scan.data.count, *scan.data.shape), np.float32)

    def write(start: int, images: Array) -> None:
        data[start : start + len(images)] = scan.data.read(start, start + len(images))
        if start == 0:
            group["imageNorm"] = _norm(images[0])

    return write


def read_condensed(file: Reader, lattice: Grid, images: Frames) -> CondensedScan | None:
    """None if another program has changed the `images`, which the data then do not describe."""
    names = tuple(file.texts(f"{GROUP}/tracerNames").ravel())
    scene = file.array(f"{GROUP}/scene", shape=(len(names) * lattice.voxels,))
    noise = file.array(f"{GROUP}/noise", shape=(None,))
    response = file.array(f"{GROUP}/response", shape=(len(scene), len(noise)))
    data = file.frames(f"{GROUP}/data", noise.shape)
    strength, deviation, scale, norm = (
        file.number(f"{GROUP}/{name}", 0, np.inf)
        for name in ("strength", "scaleDeviation", "responseScale", "imageNorm")
    )
    file.require(
        strength and scale and response.any(), GROUP, "holds no signal", "reconstruct it again"
    )
    if data.count != images.count or not np.isclose(_norm(images.read(0, 1)), norm, 1e-6, 0):
        return None
    return CondensedScan(lattice, names, response * scale, data, scene, noise, strength, deviation)


def _norm(image: Array) -> float:
    return float(np.linalg.norm(image.astype(float)))
