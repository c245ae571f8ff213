"""Stand-ins for what cannot be downloaded in a test."""

import tarfile
import threading
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import torch

from tests import reference

DOT = np.array([6e-3, -4e-3, 0])
"""Where the stand-in data set's dot really is, in metres."""


def drunet_shapes():
    """The tensors of the published weight file."""
    shapes = {"m_head.weight": (64, 2, 3, 3), "m_tail.weight": (1, 64, 3, 3)}
    groups = [("m_body", 512, 0)]
    for level, width in enumerate((64, 128, 256), 1):
        groups += [(f"m_down{level}", width, 0), (f"m_up{level}", width, 1)]
        shapes[f"m_down{level}.4.weight"] = shapes[f"m_up{level}.0.weight"] = (
            2 * width,
            width,
            2,
            2,
        )
    for name, width, first in groups:
        for block in range(first, first + 4):
            shapes |= {f"{name}.{block}.res.{j}.weight": (width, width, 3, 3) for j in (0, 2)}
    return shapes


def identity_drunet(path):
    """Weights that pass the image through the outermost skip, in the legacy file format."""
    weights = {name: torch.zeros(1).expand(shape) for name, shape in drunet_shapes().items()}
    for name in ("m_head.weight", "m_tail.weight"):
        weights[name] = weights[name].clone()
        weights[name][0, 0, 1, 1] = 1
    torch.save(weights, path, _use_new_zipfile_serialization=False)
    return path


def data_set(folder):
    """An archive laid out like the paper's data set, from the reference scanner.

    As the data set's authors found of theirs, the true gradient is -1.15 times the stored one in x
    and y. Only the system matrix holds a transfer function.
    """

    def spectrum(points):
        gradient = reference.GRADIENT @ np.diag([-1.15, -1.15, 1])
        return reference.coil_spectrum(points, np.ones(len(points)), tau=1e-6, gradient=gradient)

    def scan(points, **options):
        values = reference.scan_values(spectrum(points), **options)
        return values | {"acquisition/receiver/transferFunction": None}

    size, step = np.array([17, 15, 3]), np.array([2e-3, 2e-3, 1e-3])
    places = (np.indices(size[::-1]).reshape(3, -1).T[:, ::-1] - (size - 1) / 2) * step
    columns = np.array([spectrum([place]) for place in places])[:, None]
    matrix = reference.scan_values(columns, frames=len(places), empty=46, snr=3000)
    matrix |= {
        "measurement/data": np.moveaxis(np.fft.rfft(matrix["measurement/data"]), 0, -1).astype(
            np.complex64
        ),
        "measurement/isFourierTransformed": np.int8(1),
        "measurement/isFastFrameAxis": np.int8(1),
        "calibration/method": "robot",
        "calibration/size": size,
        "calibration/fieldOfView": size * step,
    }
    study = "measurements/20230613_150948_model based fluid"
    files = {
        f"{study}/1.mdf": scan([DOT], frames=0, empty=5, seed=1),
        f"{study}/2.mdf": scan(reference.POINTS, empty=0, seed=2),
        f"{study}/6.mdf": scan([-DOT], empty=0, seed=6),
        f"{study}/7.mdf": scan([DOT], empty=0, seed=7),
        "calibrations/13.mdf": matrix,
    }
    with tarfile.open(folder / "data.tar.gz", "w:gz", compresslevel=1) as tar:
        for name, values in files.items():
            tar.add(reference.write(folder / "member.mdf", values), f"MDFStore/{name}")
    return folder / "data.tar.gz"


@contextmanager
def serving(folder):
    """The address of a loopback web server for `folder`."""
    with ThreadingHTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder)
    ) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
