"""The scans of a batch, from paths, globs, manifests and tables."""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from mpirecon.commands.study.scan_paths import (
    MDF_SUFFIX,
    absolute,
    distinguishing_parts,
    expand,
    stem,
)
from mpirecon.commands.study.scan_table import ENTRY_KEYS, SUFFIXES, WORKBOOKS, read_scan_table
from mpirecon.config.loading import Layer, mapping_layer
from mpirecon.config.values import shown
from mpirecon.config.yaml_text import Table, read_yaml
from mpirecon.errors import InputError
from mpirecon.text import file_name


@dataclass(frozen=True)
class Entry:
    """Paths are absolute. `shared` holds a manifest's settings, and `own` this scan's."""

    scan: Path
    background: Path | None
    name: str = ""
    shared: Layer = field(default_factory=dict)
    own: Layer = field(default_factory=dict)
    notes: dict[str, str | float] = field(default_factory=dict)

    def names(self) -> list[str]:
        """List the names that its image can have: the plain one, then with ever more folders."""
        folders = [*filter(None, distinguishing_parts([self.scan.parent, Path()])[0])]
        name = self.name or stem(self.scan)
        return ["_".join([*folders[start:], name]) for start in range(len(folders), -1, -1)]


def list_scans(
    sources: Sequence[str],
    background: Path | None,
    skip_folder: Path | None = None,
    is_growing: bool = False,
) -> dict[str, Entry]:
    """List the scans by their outputs' names. Globs skip the background and `skip_folder`.

    is_growing: whether more scans are to come, so that a folder or a glob may be empty.
    """
    background = background and Path(os.path.abspath(background))
    expanding = partial(expand, skip_folder=skip_folder, is_growing=is_growing)
    entries: list[Entry] = []
    for source in sources:
        if source.lower().endswith((".yaml", ".yml")):
            entries += _listed(_read_manifest(Path(source)), Path(source), background, expanding)
        elif source.lower().endswith(SUFFIXES + WORKBOOKS) and not os.path.isdir(source):
            content = Table({"scans": read_scan_table(Path(source))}, source)
            entries += _listed(content, Path(source), background, expanding)
        else:
            paths = expanding(source, Path(), source, background)
            entries += [Entry(path, background) for path in paths]
    # A shell's glob lists the background too.
    scans = [entry for entry in entries if entry.scan != entry.background]
    entries = scans if scans or is_growing else entries
    distinct, earlier = [], defaultdict[Path, list[Entry]](list)
    for entry in entries:
        if entry.own or entry not in earlier[entry.scan]:
            distinct.append(entry)
            earlier[entry.scan].append(entry)
    return _named(distinct)


def _read_manifest(path: Path) -> Table:
    content = read_yaml(path)
    if (
        not isinstance(content, Table)
        or not isinstance(content.get("scans"), list)
        or not content["scans"]
    ):
        raise InputError(
            f"{path}: a manifest needs a list under 'scans:'; a parameter file goes after -c"
        )
    return content


def _listed(
    content: Table, path: Path, background: Path | None, expanding: Callable[..., list[Path]]
) -> Iterator[Entry]:
    background = _path(content, "background", path) or background
    shared = _settings(content, ("scans", "background"), path)
    for item in content["scans"]:
        if not isinstance(item, Table):
            item = Table({"scan": item}, content.locations["scans"])
        location = next(iter(item.locations.values()), content.locations["scans"])
        if "scan" not in item:
            raise InputError(f"{location}: this entry has no 'scan:'; add the scan's path")
        own, empty = (
            _settings(item, (*ENTRY_KEYS, "notes"), path),
            _path(item, "background", path) or background,
        )
        name = _text(item, "name") if "name" in item else ""
        if name.startswith(".") or {"/", "\\"} & set(name) or Path(name).drive:
            raise InputError(
                f"{item.locations['name']}: name must be a plain file name, without folders"
            )
        for scan in expanding(_text(item, "scan"), path.parent, location, empty):
            yield Entry(
                scan,
                empty,
                MDF_SUFFIX.sub("", file_name(name)),
                shared,
                own,
                _notes(item, location),
            )


def _notes(item: Table, location: str) -> dict[str, str | float]:
    """Take the user's own cells as text. A negative number, as in day -1, is no formula."""
    notes = item.get("notes") or {}
    if not isinstance(notes, dict) or not all(isinstance(text, str) for text in notes.values()):
        raise InputError(f"{location}: give the notes as names and text, as in {{animal: m1}}")
    return {
        k: float(v) if re.fullmatch(r"-\d{1,3}(\.\d{1,3})?", v) else v for k, v in notes.items()
    }


def _text(table: Table, key: str) -> str:
    value: Any = table[key]
    if not isinstance(value, str) or not value or "\0" in value:
        raise InputError(
            f"{table.locations[key]}: {key} must be one piece of text, not {shown(value)}"
        )
    return value


def _path(table: Table, key: str, manifest: Path) -> Path | None:
    return absolute(_text(table, key), manifest.parent) if key in table else None


def _settings(table: Table, reserved: tuple[str, ...], manifest: Path) -> Layer:
    rest = table.part(table.keys() - reserved)
    return mapping_layer(rest, str(manifest), Path(os.path.abspath(manifest)))


def _named(entries: list[Entry]) -> dict[str, Entry]:
    """Give each entry a unique output name. Where file names repeat, the folders are prefixed."""
    names = [entry.name or stem(entry.scan) for entry in entries]
    sharing = defaultdict[str, list[int]](list)
    for index, name in enumerate(names):
        sharing[name.casefold()].append(index)
    for indices in (indices for indices in sharing.values() if len(indices) > 1):
        folders = distinguishing_parts([entries[index].scan.parent for index in indices])
        for index, parts in zip(indices, folders, strict=True):
            names[index] = entries[index].name or "_".join([*parts, names[index]])
    taken: dict[str, Entry] = {}
    for name, entry in zip(names, entries, strict=True):
        if (other := taken.setdefault(name.casefold(), entry)) is not entry:
            raise InputError(
                f"{other.scan} and {entry.scan} would both become {name}.mdf; "
                "list them in a manifest, each with a 'name:' of its own"
            )
    return dict(zip(names, entries, strict=True))
