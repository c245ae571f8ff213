"""The scans of a batch, from paths, globs and manifests."""

import glob
import os
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mpirecon.config.loading import Layer, mapping_layer
from mpirecon.config.values import shown
from mpirecon.config.yaml_text import Table, read_yaml
from mpirecon.errors import InputError

ENTRY_KEYS = ("scan", "background", "name")


@dataclass(frozen=True)
class Entry:
    """Paths are absolute. `shared` holds a manifest's settings, and `own` this scan's."""

    scan: Path
    background: Path | None
    name: str = ""
    shared: Layer = field(default_factory=dict)
    own: Layer = field(default_factory=dict)


def list_scans(
    sources: Sequence[str], background: Path | None, skip_folder: Path | None = None
) -> dict[str, Entry]:
    """By the name of each one's output. Globs pass over the background and over `skip_folder`."""
    background = background and Path(os.path.abspath(background))
    entries: list[Entry] = []
    for source in sources:
        if source.lower().endswith((".yaml", ".yml")):
            entries += _read_manifest(Path(source), background, skip_folder)
        else:
            entries += [
                Entry(path, background)
                for path in _expand(source, Path(), source, background, skip_folder)
            ]
    distinct, earlier = [], defaultdict[Path, list[Entry]](list)
    for entry in entries:
        if entry.own or entry not in earlier[entry.scan]:
            distinct.append(entry)
            earlier[entry.scan].append(entry)
    return _named(distinct)


def _expand(
    pattern: str, folder: Path, place: str, background: Path | None, skip_folder: Path | None
) -> list[Path]:
    """A path that does not exist stays in the list, to be reported with the other failures."""
    pattern = os.path.expanduser(pattern)
    path = Path(os.path.abspath(folder / pattern))
    if os.path.isdir(path):
        folder, pattern = path, "*.mdf"
    elif os.path.exists(path) or not glob.has_magic(pattern):
        return [path]
    found = sorted(
        Path(os.path.abspath(folder / name))
        for name in glob.glob(pattern, root_dir=folder, recursive=True)
    )
    skipped = skip_folder and Path(os.path.abspath(skip_folder))
    found = [path for path in found if path != background and path.is_file()]
    found = [path for path in found if path.parent != skipped] or found
    if not found:
        raise InputError(f"{place}: no scan matches {shown(pattern)}; check the path")
    return found


def _read_manifest(
    path: Path, background: Path | None, skip_folder: Path | None
) -> Iterator[Entry]:
    content = read_yaml(path)
    if (
        not isinstance(content, Table)
        or not isinstance(content.get("scans"), list)
        or not content["scans"]
    ):
        raise InputError(
            f"{path}: a manifest needs a list under 'scans:'; a parameter file goes after -c"
        )
    background = _path(content, "background", path) or background
    shared = _settings(content, ("scans", "background"), path)
    for item in content["scans"]:
        if not isinstance(item, Table):
            item, text = Table(), item
            item["scan"], item.places["scan"] = text, content.places["scans"]
        place = next(iter(item.places.values()), content.places["scans"])
        if "scan" not in item:
            raise InputError(f"{place}: this entry has no 'scan:'; add the scan's path")
        own, empty = (
            _settings(item, ENTRY_KEYS, path),
            _path(item, "background", path) or background,
        )
        name = _text(item, "name") if "name" in item else ""
        if name.startswith(".") or {"/", "\\"} & set(name):
            raise InputError(
                f"{item.places['name']}: name must be a plain file name, without folders"
            )
        for scan in _expand(_text(item, "scan"), path.parent, place, empty, skip_folder):
            yield Entry(scan, empty, name.removesuffix(".mdf"), shared, own)


def _text(table: Table, key: str) -> str:
    value: Any = table[key]
    if not isinstance(value, str) or not value or "\0" in value:
        raise InputError(
            f"{table.places[key]}: {key} must be one piece of text, not {shown(value)}"
        )
    return value


def _path(table: Table, key: str, manifest: Path) -> Path | None:
    return (
        Path(os.path.abspath(manifest.parent / os.path.expanduser(_text(table, key))))
        if key in table
        else None
    )


def _settings(table: Table, reserved: tuple[str, ...], manifest: Path) -> Layer:
    rest = Table()
    rest.update({key: value for key, value in table.items() if key not in reserved})
    rest.places = table.places
    return mapping_layer(rest, str(manifest), Path(os.path.abspath(manifest)))


def _named(entries: list[Entry]) -> dict[str, Entry]:
    """Scanners number their files, so where names repeat, the folders become part of them."""
    repeats = Counter((entry.name or entry.scan.stem).casefold() for entry in entries)
    folders = defaultdict[str, list[Path]](list)
    for entry in entries:
        folders[entry.scan.stem.casefold()].append(entry.scan.parent)
    roots = {stem: os.path.commonpath(folders[stem]) for stem in folders if repeats[stem] > 1}
    named: dict[str, Entry] = {}
    taken: dict[str, Entry] = {}
    for entry in entries:
        name = entry.name or entry.scan.stem
        if not entry.name and name.casefold() in roots:
            name = "_".join([*entry.scan.parent.relative_to(roots[name.casefold()]).parts, name])
        if (other := taken.setdefault(name.casefold(), entry)) is not entry:
            raise InputError(
                f"{other.scan} and {entry.scan} would both become {name}.mdf; "
                "list them in a manifest, each with a 'name:' of its own"
            )
        named[name] = entry
    return named
