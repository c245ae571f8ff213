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
    names, scene, noise = (
        tuple(file.texts(f"{GROUP}/tracerNames").ravel()),
        file.array(f"{GROUP}/scene").ravel(),
        file.array(f"{GROUP}/noise").ravel(),
    )
    response, shape = file.array(f"{GROUP}/response"), file.layout(f"{GROUP}/data")[0]
    cells = len(names) * lattice.voxels
    if (response.shape, len(scene), shape[1:]) != ((cells, len(noise)), cells, noise.shape):
        raise file.error(GROUP, "has shapes that contradict each other", "reconstruct it again")
    strength, deviation, scale, norm = (
        file.number(f"{GROUP}/{name}", 0, np.inf)
        for name in ("strength", "scaleDeviation", "responseScale", "imageNorm")
    )
    if not (strength and scale and response.any()):
        raise file.error(GROUP, "holds no signal", "reconstruct it again")
    if shape[0] != images.count or not np.isclose(_norm(images.read(0, 1)), norm, 1e-6, 0):
        return None
    data = Frames(
        shape[0], shape[1:], lambda *span: file.finite_part(f"{GROUP}/data", slice(*span))
    )
    return CondensedScan(lattice, names, response * scale, data, scene, noise, strength, deviation)


def _norm(image: Array) -> float:
    return float(np.linalg.norm(image.astype(float)))
