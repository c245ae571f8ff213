"""Outputs that appear whole or not at all, and never in place of an input."""

import contextlib
import errno
import io
import os
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from types import TracebackType
from typing import Any

import h5py

from mpirecon.errors import InputError, OutputError
from mpirecon.io.formats.bruker.folder import is_scan_data
from mpirecon.io.formats.hdf5 import has_hdf5_signature, open_file

_FULL_BELOW_BYTES = 2**20
_OWN_MARKS = ("reconstruction/_provenance/version", "provenance/version", "_provenance/version")


class Outputs:
    """Files that are written under hidden names, and renamed once the block ends without error.

    Every target is checked on construction, so a bad one is refused before any work is done.
    """

    def __init__(self, targets: Iterable[Path | None], inputs: Iterable[Path] = ()) -> None:
        self._drafts: dict[Path, Path] = {}
        self._new_folders: list[Path] = []
        protected, seen = {_identity(path) for path in inputs if os.path.exists(path)}, set()
        for target in filter(None, targets):
            real = Path(os.path.realpath(target))
            if os.path.exists(real) and not os.path.isfile(real):
                raise InputError(
                    f"{target}: is not an ordinary file; give a file name for the output"
                )
            if os.path.exists(real) and _identity(real) in protected:
                raise InputError(
                    f"{target}: is an input and would be overwritten; choose another name"
                )
            if reason := _why_kept(real):
                raise InputError(f"{target}: {reason}; choose another name")
            if real in seen:
                raise InputError(
                    f"{target}: two outputs would have this name; choose another for one"
                )
            seen.add(real)
            # The end of the name stays, because some writers go by it.
            self._drafts[target] = real.with_name(
                f".partial-{uuid.uuid4().hex[:8]}-{real.name[-100:]}"
            )

    def __enter__(self) -> "Outputs":
        for target, draft in self._drafts.items():
            try:
                self._new_folders += [path for path in draft.parents if not path.exists()]
                draft.parent.mkdir(parents=True, exist_ok=True)
                draft.touch()
            except OSError as error:
                is_full = _is_disk_full(error, draft)
                self._discard()
                if is_full:
                    raise _not_written(target, "the disk is full") from None
                raise InputError(
                    f"{target}: cannot be written ({error.strerror}); choose another place"
                ) from None
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        try:
            for target in self._drafts if error is None else ():
                with self.writing(target) as draft, draft.open("rb+") as file:
                    os.fsync(file.fileno())
            for target in reversed(self._drafts) if error is None else ():  # the main one last
                with self.writing(target) as draft:
                    draft.replace(os.path.realpath(target))
        finally:
            self._discard()

    @contextlib.contextmanager
    def writing(self, target: Path) -> Iterator[Path]:
        """The hidden path to write `target`'s content to."""
        try:
            yield self._drafts[target]
        except OSError as error:
            is_full = _is_disk_full(error, self._drafts[target])
            reason = "the disk is full" if is_full else error.strerror or str(error)
            raise _not_written(target, reason) from None

    def draft(self, target: Path) -> Path:
        return self._drafts[target]

    def drop(self, target: Path) -> None:
        """Do not write `target` after all."""
        self._drafts.pop(target).unlink()

    def write(self, target: Path, content: bytes | str) -> None:
        with self.writing(target) as draft:
            draft.write_bytes(
                content.encode(errors="replace") if isinstance(content, str) else content
            )

    @contextlib.contextmanager
    def hdf5(self, target: Path) -> Iterator[tuple[h5py.File, Callable[[], None]]]:
        """A new HDF5 file, and a function that raises once a write to it has failed."""
        with self.writing(target) as draft, _ForgivingFile(draft, "w+") as raw:
            try:
                with h5py.File(raw, "w") as file:
                    yield file, raw.check
            except Exception:
                raw.check()  # HDF5 fails in many ways once it reads back what was never written
                raise
            raw.check()

    def _discard(self) -> None:
        for draft in self._drafts.values():
            with contextlib.suppress(OSError):
                draft.unlink()
        for folder in sorted(self._new_folders, reverse=True):
            with contextlib.suppress(OSError):
                folder.rmdir()  # only if it stayed empty


def _not_written(target: Path, reason: str) -> OutputError:
    return OutputError(
        f"{target}: could not be written ({reason}); "
        "free some space or choose another place. An earlier file of that name is unchanged"
    )


def _is_disk_full(error: OSError, path: Path) -> bool:
    """Some writers report a short write without its cause, so then the disk itself is asked."""
    if error.errno is not None:
        return error.errno in (errno.ENOSPC, errno.EDQUOT)
    try:
        return shutil.disk_usage(path.parent).free < _FULL_BELOW_BYTES
    except OSError:
        return False


def _why_kept(path: Path) -> str | None:
    """One slip of the tab key must not destroy what cannot be computed again.

    An HDF5 file is replaced only if it is known to be our own output or a simulation.
    """
    if is_scan_data(path):
        return "is part of a Bruker scan and would be lost"
    try:
        if not has_hdf5_signature(path):
            return None
        with open_file(path) as file:
            if file.unclosed:
                return "may still be open in another program, so it is kept"
            if "measurement" in file or "calibration" in file:
                simulated = file.flag(file.first("experiment/isSimulation", "study/simulation"))
                return None if simulated else "is a measured scan and would be lost"
            if any(name in file for name in _OWN_MARKS):
                return None
    except FileNotFoundError:
        return None
    except (InputError, OSError):
        return "cannot be examined and may hold measured data, so it is kept"
    return "is an HDF5 file that mpirecon did not write and would be lost"


def _identity(path: Path) -> tuple[int, int]:
    """The same for every link to a file."""
    status = os.stat(path)
    return status.st_dev, status.st_ino


def remove_leftovers(targets: list[Path]) -> None:
    """Delete the drafts of `targets` that killed runs left. No other run may be writing them."""
    names = {target.name[-100:] for target in targets}
    for folder in {target.parent for target in targets}:
        for draft in folder.glob(".partial-*-*"):
            if draft.name.split("-", 2)[2] in names:
                draft.unlink(missing_ok=True)


class _ForgivingFile(io.FileIO):
    """Keeps a write error from the HDF5 library, which cannot close a file cleanly after one."""

    _error: OSError | None = None

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        size = len(view)
        try:
            while view and not self._error:
                view = view[super().write(view) :]
        except OSError as error:
            self._error = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._error = self._error or error
            return size or 0

    def check(self) -> None:
        if self._error:
            raise self._error
