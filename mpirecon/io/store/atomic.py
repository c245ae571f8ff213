"""Outputs that appear whole or not at all, and never in place of an input."""

import contextlib
import errno
import io
import os
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from types import TracebackType
from typing import Any

import h5py

from mpirecon.context import log
from mpirecon.errors import InputError, OutputError
from mpirecon.io.store.ownership import OutputKind, usual_picture, why_kept
from mpirecon.io.store.seals import sealed

# With less free space, a write that failed without an errno is blamed on a full disk.
_FULL_BELOW_BYTES = 2**20
_NAMED = OutputKind("output")


class Outputs:
    """Files that are written under hidden names, and renamed once the block ends without error.

    Every target is checked on construction, so a bad one is refused before any work is done.
    The first is the main one. `unnamed` has the kind of each file whose name the command has
    derived by itself. Such a file is replaced only if it is ours and of that kind. If it is not
    written this time, an earlier one is removed, since it would describe what is gone.
    """

    def __init__(
        self,
        targets: Iterable[Path | None],
        inputs: Iterable[Path] = (),
        unnamed: Mapping[Path, OutputKind] | None = None,
    ) -> None:
        self._unnamed = dict(unnamed or {})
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
            self._check_unnamed(target)
            if reason := why_kept(real):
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
        self._protected = protected

    def __enter__(self) -> "Outputs":
        self._announce_other_name()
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
                self._check_unnamed(target)  # it may have appeared in the meantime
            if error is None:
                self._remove_outdated()
            for target in reversed(self._drafts) if error is None else ():  # the main one last
                with self.writing(target) as draft:
                    draft.replace(os.path.realpath(target))
        finally:
            self._discard()

    @contextlib.contextmanager
    def writing(self, target: Path) -> Iterator[Path]:
        """Provide the hidden path to write `target`'s content to, and explain a failed write."""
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

    def write(self, target: Path, content: bytes | str, kind: OutputKind | None = None) -> None:
        """Write `target`. A picture or page is sealed as `kind`, or as its kind in `unnamed`."""
        content = content.encode(errors="replace") if isinstance(content, str) else content
        with self.writing(target) as draft:
            draft.write_bytes(sealed(content, (kind or self._unnamed.get(target, _NAMED)).name))

    @contextlib.contextmanager
    def hdf5(self, target: Path) -> Iterator[tuple[h5py.File, Callable[[], None]]]:
        """Provide a new HDF5 file, and a function that raises once a write to it has failed."""
        with self.writing(target) as draft, _DeferredErrorFile(draft, "w+") as raw:
            try:
                with h5py.File(raw, "w") as file:
                    yield file, raw.check
            except Exception:
                raw.check()  # HDF5 fails in many ways once it reads back what was never written
                raise
            raw.check()

    def _check_unnamed(self, target: Path) -> None:
        if (kind := self._unnamed.get(target)) and not kind.may_replace(target):
            raise InputError(
                f"{target}: is not known as mpirecon's own unedited {kind.name} and would be "
                "lost; move or rename it, or choose another name for the output"
            )

    def _announce_other_name(self) -> None:
        for main in list(self._drafts)[:1]:
            usual, other = usual_picture(main), main.parent / f"{main.name}.png"
            if other != usual and other in self._unnamed and other in self._drafts:
                log.warning("%s is another file and is kept, so the picture is %s.", usual, other)

    def _remove_outdated(self) -> None:
        written = {os.path.realpath(target) for target in self._drafts}
        for path, kind in self._unnamed.items():
            is_left = os.path.realpath(path) not in written and kind.matches(path)
            if is_left and _identity(path) not in self._protected:
                try:
                    path.unlink()
                    log.info("Removed %s, which belonged to the earlier output.", path)
                except OSError as error:
                    log.warning("%s is out of date, but stays (%s).", path, error.strerror)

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
    """Whether a full disk caused `error`. Without an errno, the free space decides."""
    if error.errno is not None:
        return error.errno in (errno.ENOSPC, errno.EDQUOT)
    try:
        return shutil.disk_usage(path.parent).free < _FULL_BELOW_BYTES
    except OSError:
        return False


def _identity(path: Path) -> tuple[int, int]:
    """Return the device and inode, which are the same for every link to a file."""
    status = os.stat(path)
    return status.st_dev, status.st_ino


def remove_leftovers(targets: list[Path]) -> None:
    """Delete the drafts of `targets` that killed runs left. No other run may be writing them."""
    names = {target.name[-100:] for target in targets}
    for folder in {target.parent for target in targets}:
        for draft in folder.glob(".partial-*-*"):
            if draft.name.split("-", 2)[2] in names:
                draft.unlink(missing_ok=True)


class _DeferredErrorFile(io.FileIO):
    """Defers write errors to `check`, since HDF5 cannot close a file cleanly after one."""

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
