"""Python values and streams of frames as HDF5 datasets."""

from collections.abc import Callable, Mapping
from typing import Any

import h5py
import numpy as np

from mpirecon.arrays import Array
from mpirecon.context import Context
from mpirecon.data.frames import Frames


def flattened(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Name the values of nested dictionaries by their paths. None is left out."""
    flat: dict[str, Any] = {}
    for name, value in tree.items():
        if isinstance(value, dict):
            flat |= flattened(value, f"{prefix}{name}/")
        elif value is not None:
            flat[prefix + name] = value
    return flat


def write_values(group: h5py.Group, values: Mapping[str, Any]) -> None:
    """Flags become int8, None becomes "none", and text is UTF-8. Nothing is chunked."""
    for name, value in values.items():
        array = np.asarray("none" if value is None else value)
        if array.dtype.kind in "UO":
            texts = [str(item).encode(errors="replace") for item in array.ravel()]
            array = np.array(texts, dtype=h5py.string_dtype()).reshape(array.shape)
        group[name] = array.astype(np.int8) if array.dtype == bool else array


def write_frames(
    dataset: h5py.Dataset,
    frames: Frames,
    check: Callable[[], None],
    context: Context,
    arrange: Callable[[Array], Array] = lambda chunk: chunk,
) -> None:
    """Compute and store a chunk at a time. `check` raises once the disk is full."""
    label = "Writing frames"
    for start, chunk in zip(frames.starts, frames.chunks(), strict=True):
        dataset[start : start + len(chunk)] = arrange(chunk)
        check()
        context.progress(label, start + len(chunk), frames.count)
