"""Which name a scan's image has in a batch's folder, so that none takes another scan's place."""

import contextlib
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from mpirecon.errors import InputError
from mpirecon.io.formats import image_file
from mpirecon.io.formats.hdf5 import open_file
from mpirecon.io.formats.provenance import Provenance
from mpirecon.io.scans import source_files
from mpirecon.io.store.checksums import sha256
from mpirecon.text import file_name, printable


class ImageNames:
    """The names in `folder`. One is taken by its image, or by a pending row of the summary."""

    def __init__(self, folder: Path, rows: Iterable[dict[str, Any]]) -> None:
        self._folder, self._given = folder, set[str]()
        self._images = {printable(path.name).casefold(): path for path in folder.glob("*.mdf")}
        self._pending = {
            row["image"].casefold(): os.path.realpath(scan)
            for row in rows
            if row["status"] == "pending" and os.path.exists(scan := file_name(row["scan"]))
        }

    def choose(self, scan: Path, names: Sequence[str]) -> str:
        """Return the name that the scan's image has already, or else the first free one."""
        keys = {name: printable(f"{name}.mdf").casefold() for name in names}
        owned = {n: self._is_own(key, scan) for n, key in keys.items() if key not in self._given}
        for wanted in (True, None):
            for name in (name for name, is_own in owned.items() if is_own is wanted):
                self._given.add(keys[name])
                return name
        raise InputError(
            f"{self._folder / names[0]}.mdf: is the image of another scan than {scan} and would "
            "be lost; move it, or choose another folder"
        )

    def _is_own(self, key: str, scan: Path) -> bool | None:
        """Whether this name belongs to `scan`; None if it is no scan's."""
        with contextlib.suppress(InputError, KeyError), open_file(self._images[key]) as file:
            return self._is_made_from(Provenance.read(file, image_file.PROVENANCE).inputs, scan)
        return self._pending[key] == os.path.realpath(scan) if key in self._pending else None

    def _is_made_from(self, inputs: dict[str, str], scan: Path) -> bool:
        """Whether `inputs` begin with the scan's files, which may have been moved or copied."""
        files, first = source_files(scan), Path(next(iter(inputs), ""))
        if os.path.realpath(first) == os.path.realpath(files[0]):
            return True
        with contextlib.suppress(InputError, ValueError):  # the scan is gone, or on another drive
            twin = (first.parent / os.path.relpath(self._folder, files[0].parent)).resolve()
            is_copied_along = twin.is_dir() and twin != self._folder.resolve()
            if is_copied_along or not os.path.exists(first):
                return [*map(sha256, files)] == [*inputs.values()][: len(files)]
        return False
