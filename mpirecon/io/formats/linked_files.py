"""The other files in which an HDF5 file keeps values: external links, virtual and raw storage.

HDF5 takes a dangling link for an absent dataset, and fills a virtual dataset with zeros where a
source is gone. Both would pass unnoticed, so the links are followed here as HDF5 follows them.
"""

import glob
import os
import posixpath
from collections.abc import Iterator
from pathlib import Path

import h5py

Links = Iterator[tuple[Path, str]]
"""Each file with the reason why its values cannot be had, which is empty if they can."""


def linked_files(
    file: h5py.File, name: str = "/", below: bool = True, seen: set[object] | None = None
) -> Links:
    """Yield the files that lead to or hold the object `name`, and any objects `below` it.

    seen: the names and groups that were visited, since links may form a cycle.
    """
    seen, home = set() if seen is None else seen, os.path.realpath(file.filename)
    if (home, name) in seen:
        return
    seen.add((home, name))
    node, parts = file["/"], [part for part in name.split("/") if part not in ("", ".")]
    for depth, part in enumerate(parts, 1):
        link = node.get(part, getlink=True) if isinstance(node, h5py.Group) else None
        if isinstance(link, h5py.ExternalLink):
            path = _locate(file, link.filename, "HDF5_EXT_PREFIX")
            yield from _entered(path, link.path, parts[depth:], below, seen)
        elif isinstance(link, h5py.SoftLink):
            target = posixpath.join(node.name, link.path, *parts[depth:])
            yield from linked_files(file, target, below, seen)
        if not isinstance(link, h5py.HardLink):
            return
        node = node[part]
    if isinstance(node, h5py.Dataset):
        yield from _storage(file, node, seen)
    elif below and isinstance(node, h5py.Group) and (home, hash(node.id)) not in seen:
        seen.add((home, hash(node.id)))
        for child in node:
            if isinstance(child, str):
                yield from linked_files(file, posixpath.join(node.name, child), below, seen)


def _storage(file: h5py.File, dataset: h5py.Dataset, seen: set[object]) -> Links:
    """Yield the raw files of a dataset, or the sources of a virtual one."""
    for name, *_ in dataset.external or ():
        path = _prefixed(file, os.environ.get("HDF5_EXTFILE_PREFIX", ""), name)
        yield path, "" if os.path.isfile(path) else "is missing"
    layout = dataset.id.get_create_plist()
    sources = [
        (layout.get_virtual_filename(index), layout.get_virtual_dsetname(index))
        for index in range(layout.get_virtual_count() if dataset.is_virtual else 0)
    ]
    for stated, name in dict.fromkeys(sources):
        series = stated.replace("%%", "%")  # in which %b counts the blocks
        first = _locate(file, series.replace("%b", "0"), "HDF5_VDS_PREFIX")
        first = Path(file.filename) if stated == "." else first
        yield from _entered(first, name.replace("%b", "0").replace("%%", "%"), [], False, seen)
        if "%b" in series:
            pattern = glob.escape(os.path.basename(series)).replace("%b", "[0-9]*")
            yield from ((path, "") for path in sorted(first.parent.glob(pattern)))


def _entered(path: Path, target: str, rest: list[str], below: bool, seen: set[object]) -> Links:
    """Yield the file `path`, and those that its object `target` leads to by the names `rest`."""
    try:
        other = h5py.File(path)
    except OSError:
        yield path, "is locked, damaged or not HDF5" if os.path.isfile(path) else "is missing"
        return
    with other:
        further = list(linked_files(other, posixpath.join(target, *rest), below, seen))
        is_absent = not any(problem for _, problem in further) and other.get(target) is None
    yield from [(path, f"has no {target}" if is_absent else ""), *further]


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
