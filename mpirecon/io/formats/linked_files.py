"""The other files in which an HDF5 file keeps values: external links, virtual and raw storage.

HDF5 takes a dangling link for an absent dataset, and fills a virtual dataset with zeros where a
source is gone. Both would pass unnoticed, so the links are followed here as HDF5 follows them.
"""

import glob
import os
import posixpath
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import h5py


class LinkedFile(NamedTuple):
    """A file that holds values of another.

    `problem` says why the values cannot be had from `path`, and is empty if they can.
    """

    path: Path
    problem: str = ""


def linked_files(file: h5py.File, name: str = "/", below: bool = True) -> list[LinkedFile]:
    """List the files that lead to or hold the object `name`, and any objects `below` it."""
    return list(dict.fromkeys(_Walk(below).follow(file, name)))


class _Walk:
    def __init__(self, below: bool) -> None:
        self._below = below
        self._seen: set[tuple[str, object]] = set()

    def follow(self, file: h5py.File, name: str) -> Iterator[LinkedFile]:
        if not self._is_new(file, name):
            return
        node, parts = file["/"], [part for part in name.split("/") if part not in ("", ".")]
        for depth, part in enumerate(parts, 1):
            link = node.get(part, getlink=True) if isinstance(node, h5py.Group) else None
            if link is None:
                return
            if isinstance(link, h5py.ExternalLink):
                path = _locate(file, link.filename, "HDF5_EXT_PREFIX")
                yield from self._enter(path, link.path, *parts[depth:])
                return
            if isinstance(link, h5py.SoftLink):
                yield from self.follow(file, posixpath.join(node.name, link.path, *parts[depth:]))
                return
            node = node[part]
        if isinstance(node, h5py.Dataset):
            yield from self._storage(file, node)
        elif self._below and isinstance(node, h5py.Group) and self._is_new(file, hash(node.id)):
            for child in node:
                if isinstance(child, str):
                    yield from self.follow(file, posixpath.join(node.name, child))

    def _storage(self, file: h5py.File, dataset: h5py.Dataset) -> Iterator[LinkedFile]:
        for name, *_ in dataset.external or ():
            path = _prefixed(file, os.environ.get("HDF5_EXTFILE_PREFIX", ""), name)
            yield LinkedFile(path, "" if os.path.isfile(path) else "is missing")
        if not dataset.is_virtual:
            return
        layout = dataset.id.get_create_plist()
        sources = [
            (layout.get_virtual_filename(index), layout.get_virtual_dsetname(index))
            for index in range(layout.get_virtual_count())
        ]
        for file_name, name in dict.fromkeys(sources):
            name = name.replace("%b", "0").replace("%%", "%")  # %b counts a series of blocks
            if file_name == ".":
                if file.get(name) is None:
                    yield LinkedFile(Path(file.filename), f"has no {name}")
                yield from self.follow(file, name)
                continue
            file_name = file_name.replace("%%", "%")
            first = _locate(file, file_name.replace("%b", "0"), "HDF5_VDS_PREFIX")
            yield from self._enter(first, name)
            if "%b" in file_name:
                pattern = glob.escape(os.path.basename(file_name)).replace("%b", "[0-9]*")
                yield from map(LinkedFile, sorted(first.parent.glob(pattern)))

    def _enter(self, path: Path, target: str, *rest: str) -> Iterator[LinkedFile]:
        if not os.path.isfile(path):
            yield LinkedFile(path, "is missing")
            return
        try:
            other = h5py.File(path)
        except OSError:
            yield LinkedFile(path, "is locked, damaged or not HDF5")
            return
        with other:
            further = list(self.follow(other, posixpath.join(target, *rest)))
            is_absent = not any(link.problem for link in further) and other.get(target) is None
        yield LinkedFile(path, f"has no {target}" if is_absent else "")
        yield from further

    def _is_new(self, file: h5py.File, key: object) -> bool:
        """Record a visit, and return whether it is the first, since links may form a cycle."""
        count = len(self._seen)
        self._seen.add((os.path.realpath(file.filename), key))
        return len(self._seen) > count


def _locate(file: h5py.File, name: str, variable: str) -> Path:
    """Find a linked file where HDF5 looks for it. A missing one is reported as beside `file`."""
    stated = Path(name)
    relative = stated.name if stated.is_absolute() else name
    beside = Path(file.filename).parent / relative
    prefixes = filter(None, os.environ.get(variable, "").split(os.pathsep))
    candidates = [
        *([stated] if stated.is_absolute() else []),
        *(_prefixed(file, prefix, relative) for prefix in prefixes),
        beside,
        Path(relative),
        Path(os.path.realpath(file.filename)).parent / relative,
    ]
    return next(filter(os.path.isfile, candidates), beside)


def _prefixed(file: h5py.File, prefix: str, name: str) -> Path:
    return Path(prefix.replace("${ORIGIN}", os.path.dirname(os.path.abspath(file.filename))), name)
