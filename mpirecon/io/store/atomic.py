"""Outputs that appear whole or not at all, and never in place of an input."""

import contextlib
import errno
import io
import os
import platform
import re
import shutil
import stat
import sys
import time
import uuid
import zlib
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
ABANDONED_SECONDS = 24 * 3600  # the age from which another machine's draft is taken as left over
LOCK_SECONDS = 10  # a lock is held for one rename, so one of this age was left by a killed run
_HOST = f"{zlib.crc32(platform.node().encode(errors='replace')):08x}"
_NO_SPACE = (errno.ENOSPC, errno.EDQUOT)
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
        self._inputs, seen = list(inputs), set[Path]()
        for target in filter(None, targets):
            real = Path(os.path.realpath(target))
            if os.path.exists(real) and not os.path.isfile(real):
                raise InputError(
                    f"{target}: is not an ordinary file; give a file name for the output"
                )
            if self._is_input(real):
                raise InputError(
                    f"{target}: is an input and would be overwritten; choose another name"
                )
            self._check_unnamed(target)
            reason = "two outputs would have this name" if real in seen else why_kept(real)
            if reason:
                raise InputError(f"{target}: {reason}; choose another name")
            seen.add(real)
            # The end of the name stays, because some writers go by it.
            writer = f"{_HOST}.{os.getpid()}.{uuid.uuid4().hex[:8]}"
            self._drafts[target] = real.with_name(f".partial-{writer}-{real.name[-100:]}")

    def __enter__(self) -> "Outputs":
        for target in self._drafts:
            if os.path.exists(target) and not _is_writable(target):
                raise InputError(
                    f"{target}: is write-protected; make it writable, or choose another name"
                )
        self._announce_other_name()
        for target, draft in self._drafts.items():
            try:
                self._new_folders += [path for path in draft.parents if not path.exists()]
                draft.parent.mkdir(parents=True, exist_ok=True)
                draft.touch()
                _copy_access(target, draft)
            except OSError as error:
                self._discard()
                if error.errno in _NO_SPACE:
                    raise _not_written(target, error, draft) from None
                raise InputError(
                    f"{target}: cannot be written ({error.strerror}); choose another folder"
                ) from None
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        try:
            if error is None:
                for target in self._drafts:
                    with self.writing(target) as draft, draft.open("rb+") as file:
                        os.fsync(file.fileno())
                    self._check_unnamed(target)  # it may have appeared in the meantime
                self._commit()
        finally:
            self._discard()

    @contextlib.contextmanager
    def writing(self, target: Path) -> Iterator[Path]:
        """Provide the hidden path to write `target`'s content to, and explain a failed write."""
        try:
            yield self._drafts[target]
        except OSError as error:
            raise _not_written(target, error, self._drafts[target]) from None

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

    def _commit(self) -> None:
        self._remove_outdated()
        for target in reversed(self._drafts):  # the main one last
            with self.writing(target) as draft:
                draft.replace(os.path.realpath(target))

    def _is_input(self, path: Path) -> bool:
        """Whether it is one, under any name or link."""
        return os.path.exists(path) and any(
            path.samefile(other) for other in self._inputs if os.path.exists(other)
        )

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
            if is_left and not self._is_input(path) and _is_writable(path):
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


class Overtaken(Exception):
    """Another process has written a `SharedOutput` since it was opened, so start again."""


class SharedOutput(Outputs):
    """One file that several processes read, change and write, perhaps on several machines."""

    def __init__(self, path: Path, kind: OutputKind) -> None:
        super().__init__([path], unnamed={path: kind})
        self._path = path
        self._before = self._content()

    def _content(self) -> bytes:
        return self._path.read_bytes() if os.path.isfile(self._path) else b""

    def _commit(self) -> None:
        import filelock

        # A soft lock is a file's mere existence, which network drives without flock offer too.
        lock = filelock.SoftFileLock(self._path.with_name(f".{self._path.name}.lock"))
        with self.writing(self._path):
            try:
                lock.acquire(LOCK_SECONDS)
            except filelock.Timeout:
                Path(lock.lock_file).unlink(missing_ok=True)
                raise Overtaken from None
        try:
            if self._content() != self._before:
                raise Overtaken
            super()._commit()
        finally:
            lock.release()


def _is_writable(path: Path) -> bool:
    """The mode counts as well, since an administrator has access to every file."""
    return os.access(path, os.W_OK) and bool(os.stat(path).st_mode & 0o222)


def _copy_access(target: Path, draft: Path) -> None:
    """Give the draft the mode, group and owner of the file that it replaces, as far as allowed."""
    with contextlib.suppress(OSError):
        status = os.stat(target)
        draft.chmod(stat.S_IMODE(status.st_mode))
        if sys.platform != "win32":
            os.chown(draft, -1, status.st_gid)
            os.chown(draft, status.st_uid, -1)


def _not_written(target: Path, error: OSError, draft: Path) -> OutputError:
    is_full = error.errno in _NO_SPACE
    with contextlib.suppress(OSError):
        is_full |= not error.errno and shutil.disk_usage(draft.parent).free < _FULL_BELOW_BYTES
    reason = "the disk is full" if is_full else error.strerror or error
    return OutputError(
        f"{target}: could not be written ({reason}); "
        "free some space or choose another folder. An earlier file of that name is unchanged"
    )


def remove_leftovers(folder: Path) -> None:
    """Delete the drafts that killed runs left. Those of runs that may still be going stay."""
    for draft in folder.glob(".partial-*-*"):
        own = re.match(rf"\.partial-{_HOST}\.(\d+)", draft.name)
        with contextlib.suppress(OSError):
            is_old = time.time() - draft.stat().st_mtime > ABANDONED_SECONDS
            if _has_ended(int(own[1])) if own and sys.platform != "win32" else is_old:
                draft.unlink()


def _has_ended(process: int) -> bool:
    try:
        os.kill(process, 0)  # which sends no signal
        if sys.platform == "linux":
            os.stat(f"/proc/{process}/cwd")  # which a zombie lacks
    except (ProcessLookupError, FileNotFoundError):
        return True
    return False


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
