"""Whether files are still being written, found out without disturbing their writer."""

import contextlib
import os
import signal
import sys
from collections.abc import Iterable
from pathlib import Path

Stamp = tuple[tuple[Path, int, int, int], ...]
"""Each file with its size, the time of its last change and its inode; zeros if it is missing."""


def stamp_of(paths: Iterable[Path]) -> Stamp:
    """Record each file's size, modification time and inode. A folder stands for all its files."""
    stamps = []
    for path in paths:
        below = (Path(parent, name) for parent, _, names in os.walk(path) for name in names)
        for file in sorted(below) or [path]:
            try:
                status = file.stat()
                stamps.append((file, status.st_size, status.st_mtime_ns, status.st_ino))
            except OSError:
                stamps.append((file, 0, 0, 0))
    return tuple(stamps)


def is_being_written(path: Path) -> bool:
    """Whether some process has it open for writing. False where that cannot be known.

    Linux refuses a read lease on such a file. It only tells the file's owner, on a local disk.
    """
    if sys.platform != "linux" or not os.path.isfile(path) or _is_remote(path):
        return False
    import fcntl

    with contextlib.suppress(OSError), path.open("rb") as file:
        # A writer who comes during the lease sends a signal, and the usual one would end us.
        fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)
        try:
            fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        except BlockingIOError:
            return True
    return False


def _is_remote(path: Path) -> bool:
    """Whether `path` may be on NFS or SMB, which refuse a lease even if nobody is writing."""
    with contextlib.suppress(OSError):
        device = path.stat().st_dev
        number = f"{os.major(device)}:{os.minor(device)}"
        for line in Path("/proc/self/mountinfo").read_text(errors="replace").splitlines():
            if line.split()[2] == number:
                return line.partition(" - ")[2].startswith(("nfs", "cifs", "smb"))
        return False  # a subvolume or an overlay has a number of its own
    return True
