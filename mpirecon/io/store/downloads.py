"""Checksummed downloads, made only on request, and the DRUNet weights."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from mpirecon.context import Context, log
from mpirecon.errors import InputError
from mpirecon.io.store.cache import cache_folder
from mpirecon.io.store.checksums import sha256
from mpirecon.text import shortened
from mpirecon.version import version


@dataclass(frozen=True)
class Download:
    name: str
    url: str
    sha256: str

    @property
    def path(self) -> Path:
        return cache_folder() / "downloads" / self.name

    def fetch(self) -> Path:
        """Return the file in the cache folder, after downloading it unless a good copy is there."""
        import pooch

        pooch.get_logger().setLevel("ERROR")
        log.info("Fetching %s, unless it is in %s", self.url, self.path.parent)
        # Zenodo refuses the default user agent.
        headers = {"User-Agent": f"mpirecon/{version()}"}
        client = pooch.HTTPDownloader(headers=headers, chunk_size=2**16)
        try:
            folder = self.path.parent
            return Path(pooch.retrieve(self.url, self.sha256, self.name, folder, downloader=client))
        except OSError as error:  # which those of requests are too
            reason = error.strerror or type(error).__name__
            if (response := getattr(error, "response", None)) is not None:
                reason = f"HTTP {response.status_code} {shortened(response.reason, 60)}".strip()
            problem = f"could not be downloaded ({reason})"
        except ValueError:
            problem = f"does not have the SHA-256 {self.sha256}"
        raise InputError(
            f"{self.url}: {problem}; try again, or fetch it yourself and save it as {self.path}"
        )


DRUNET = Download(
    "drunet_gray.pth",
    "https://github.com/cszn/KAIR/releases/download/v1.0/drunet_gray.pth",
    "e27fb29456732c604c8ee3ac3e92ecadd2a7a4e36a8be675e92ebbf93a240de4",
)


def drunet_weights(setting: str, context: Context) -> Mapping[str, Any]:
    """Load and check the tensors that `deconvolve.drunet_weights` names."""
    path = (
        DRUNET.fetch()
        if setting == "download"
        else DRUNET.path
        if setting == "auto"
        else Path(setting)
    )
    if not os.path.isfile(path):
        raise InputError(
            f"{path}: the DRUNet weights are not there. Add --set "
            f"deconvolve.drunet_weights=download to fetch them (131 MB) from {DRUNET.url}, set "
            "that key to your own copy, or choose another deconvolve.denoiser"
        )
    status = path.stat()
    weights, official = _read_drunet(path, (status.st_ino, status.st_ctime_ns, status.st_size))
    if not official:
        context.warn(
            f"{path} fits DRUNet but is not the official weight file: its SHA-256 differs."
        )
    return weights


@lru_cache(maxsize=1)
def _read_drunet(path: Path, _stamp: tuple[int, ...]) -> tuple[Mapping[str, Any], bool]:
    """Load the tensors, and tell whether they are the official ones.

    This takes a second, so a sweep or a batch repeats it only if the file's `_stamp` changes.
    """
    import torch

    from mpirecon.numerics.denoisers.network import drunet

    remedy = f"use {DRUNET.name} from {DRUNET.url}"
    try:
        weights = torch.load(path, map_location="cpu", weights_only=True)
    except Exception:  # unpickling raises whatever the bytes happen to cause
        raise InputError(f"{path}: not a file of plain torch tensors; {remedy}") from None
    with torch.device("meta"):
        expected = {name: tensor.shape for name, tensor in drunet().state_dict().items()}
    found = (
        {name: getattr(value, "shape", None) for name, value in weights.items()}
        if isinstance(weights, dict)
        else {}
    )
    if wrong := sorted(
        str(name) for name in {*expected, *found} if expected.get(name) != found.get(name)
    ):
        raise InputError(
            f"{path}: not the grey-scale DRUNet, as {wrong[0][:60]} is missing, extra "
            f"or misshapen; {remedy}"
        )
    if not all(tensor.isfinite().all() for tensor in weights.values()):
        raise InputError(f"{path}: holds NaN or infinity; {remedy}")
    return weights, sha256(path) == DRUNET.sha256
