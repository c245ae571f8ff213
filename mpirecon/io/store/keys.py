"""The name of a cache entry, from the values that it depends on."""

import dataclasses
import hashlib
import json

import numpy as np


def digest(key: object) -> str:
    """SHA-256 of numbers, text, arrays and None, and of lists, dicts and data classes of them.

    Raises TypeError for anything else, since its value cannot be known.
    """
    return hashlib.sha256(json.dumps(key, sort_keys=True, default=_plain).encode()).hexdigest()


def _plain(item: object) -> object:
    """Stand in for what JSON cannot hold, with its type, so that no two values look alike."""
    if isinstance(item, np.generic):
        return item.item()
    if isinstance(item, bytes | complex):
        return {"<literal>": repr(item)}
    if isinstance(item, np.ndarray) and item.dtype.kind in "biufcSU":
        content = hashlib.sha256(np.ascontiguousarray(item).reshape(-1).view(np.uint8).data)
        return {"<array>": [item.dtype.str, item.shape, content.hexdigest()]}
    if dataclasses.is_dataclass(item) and not isinstance(item, type):
        values = [getattr(item, field.name) for field in dataclasses.fields(item)]
        return {f"<{type(item).__qualname__}>": values}
    raise TypeError(f"a cache key cannot hold a {type(item).__name__}")
