"""The name of a cache entry, from the values that it depends on."""

import dataclasses
import hashlib
from collections.abc import Iterator, Mapping

import numpy as np


def digest(key: object) -> str:
    """SHA-256 of numbers, text, arrays and None, and of lists, mappings and data classes of them.

    Raises TypeError for anything else, since its value cannot be known.
    """
    checksum = hashlib.sha256()
    for part in _parts(key):
        checksum.update(part)
    return checksum.hexdigest()


def _parts(item: object) -> Iterator[bytes | memoryview]:
    """Serialise a key, each value after its type and size, so that no two give the same bytes."""
    if item is None or isinstance(item, str | bytes | int | float | complex):
        plain = item.item() if isinstance(item, np.generic) else item
        yield f"{plain!a};".encode()
    elif isinstance(item, np.generic) and item.dtype.kind in "biu":
        yield from _parts(item.item())
    elif type(item) is np.ndarray or isinstance(item, np.generic | np.memmap):
        if item.dtype.kind not in "biufcSU":
            raise TypeError(f"a cache key cannot hold an array of {item.dtype}")
        yield f"array {item.dtype.str}{item.shape};".encode()
        yield np.ascontiguousarray(item).reshape(-1).view(np.uint8).data
    elif isinstance(item, list | tuple):
        yield f"list {len(item)};".encode()
        for element in item:
            yield from _parts(element)
    elif isinstance(item, Mapping):
        yield b"mapping;"
        yield from _parts(sorted(digest(pair) for pair in item.items()))
    elif dataclasses.is_dataclass(item) and not isinstance(item, type):
        yield f"class {type(item).__qualname__};".encode()
        yield from _parts([getattr(item, field.name) for field in dataclasses.fields(item)])
    else:
        raise TypeError(f"a cache key cannot hold a {type(item).__name__}")
