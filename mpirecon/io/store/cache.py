"""Factorisations kept between runs, in the user's cache folder.

Each key includes the checksum of the code, so no entry outlives an update.
An entry is written under another name and renamed, so concurrent runs never see half of one.
The zip format's checksums reveal damage. A cache that cannot be used only costs time.
"""

import contextlib
import os
import time
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import platformdirs

from mpirecon.context import Arrays, log
from mpirecon.io.store.keys import digest
from mpirecon.version import code_checksum

DEFAULT_MEGABYTES = 2000  # of disk, unless MPIRECON_CACHE_MB says otherwise
ABANDONED_SECONDS = 3600  # a draft or lock of this age was left by a killed run
LONGEST_WAIT_SECONDS = 1200  # for another process, which may have been suspended


def cache_folder() -> Path:
    root = os.environ.get("XDG_CACHE_HOME")
    return Path(root, "mpirecon") if root else platformdirs.user_cache_path("mpirecon")


class DiskCache:
    """A `context.Cache` on disk. It also keeps the latest entries in memory, for sweeps."""

    IN_MEMORY = 3

    def __init__(self, folder: Path | None = None, limit_bytes: float | None = None) -> None:
        self._folder = folder or cache_folder() / "factorisations"
        self._limit = _limit_from_environment() if limit_bytes is None else limit_bytes
        self._recent: dict[str, Arrays] = {}
        self._code = code_checksum()

    def __call__(self, key: Sequence[object], compute: Callable[[], Arrays]) -> Arrays:
        name = digest([self._code, *key])
        path = self._folder / f"{name}.npz"
        arrays = self._recent.get(name) or (self._load(path, name) if self._limit else compute())
        if arrays is None:
            with self._lock(path):
                if (arrays := self._load(path, name)) is None:
                    self._store(path, name, arrays := compute())
        others = [entry for entry in self._recent.items() if entry[0] != name]
        self._recent = dict([*others, (name, arrays)][-self.IN_MEMORY :])
        return arrays

    @contextlib.contextmanager
    def _lock(self, path: Path) -> Iterator[None]:
        """Wait while another process computes this entry, so that a batch builds its model once.

        Only the first process takes the lock. If it stores nothing, the others work side by side.
        """
        import filelock

        warnings.filterwarnings("ignore", "flock not supported")  # its fallback serves as well
        lock = filelock.FileLock(path.with_suffix(".lock"))
        with contextlib.ExitStack() as held:
            with contextlib.suppress(OSError, NotImplementedError):  # a timeout is an OSError
                try:
                    self._folder.mkdir(parents=True, exist_ok=True)
                    held.enter_context(lock.acquire(timeout=0))
                    held.callback(_remove, Path(lock.lock_file))
                except filelock.Timeout:
                    log.info("Waiting for another job that is computing the same model.")
                    with lock.acquire(timeout=LONGEST_WAIT_SECONDS):
                        _remove(Path(lock.lock_file))
            yield

    def _load(self, path: Path, name: str) -> Arrays | None:
        try:
            with path.open("rb") as file:
                arrays = dict(np.load(file))
            if arrays.pop("contents").tolist() != [name, *sorted(arrays)]:
                raise ValueError("another entry's content")
        except Exception as error:  # damage can surface as nearly anything; all mean the same
            log.debug("Computing %s: %s", path, error)
            return None
        with contextlib.suppress(OSError):
            path.touch()
        return arrays

    def _store(self, path: Path, name: str, arrays: Arrays) -> None:
        if sum(array.nbytes for array in arrays.values()) >= self._limit / 2:
            return
        draft = path.with_suffix(f".{uuid.uuid4().hex}.partial")
        try:
            with draft.open("wb") as file:
                np.savez(file, allow_pickle=False, contents=[name, *sorted(arrays)], **arrays)
            draft.replace(path)
            self._evict()
        except OSError as error:
            log.debug("Not caching %s: %s", path, error)
        finally:
            _remove(draft)

    def _evict(self) -> None:
        """Drop the entries unused for longest, and the drafts and locks that a killed run left."""
        entries = []
        for path in self._folder.iterdir():
            with contextlib.suppress(FileNotFoundError):
                entries.append((path.stat().st_mtime, path.stat().st_size, path))
        total = 0
        for used, size, path in sorted(entries, reverse=True):
            total += size
            is_draft = path.suffix in (".partial", ".lock")
            if time.time() - used > ABANDONED_SECONDS if is_draft else total > self._limit:
                path.unlink(missing_ok=True)


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


def _limit_from_environment() -> float:
    text = os.environ.get("MPIRECON_CACHE_MB", "")
    if text and not text.isdecimal():
        log.warning("MPIRECON_CACHE_MB is not a whole number, so %d is used.", DEFAULT_MEGABYTES)
    return 1e6 * (int(text) if text.isdecimal() else DEFAULT_MEGABYTES)
