"""Stand-ins for what cannot be downloaded in a test."""

import threading
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import torch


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
