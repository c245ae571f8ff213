"""The threads, device and cache that a job runs with."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the limit below reaches it)
from threadpoolctl import threadpool_limits

from mpirecon.context import Cache, Context, Progress, available_cores
from mpirecon.errors import InputError
from mpirecon.io.store.cache import DiskCache

DEFAULT_THREADS = 8  # more do not help one scan
REUSED_BYTES = 32_000_000  # just under the most to which glibc raises its mmap threshold


def check_resources(threads: int | None, device: str) -> None:
    if not re.fullmatch(r"cpu|cuda(:\d{1,2})?", device):
        raise InputError(f"--device {device!r}: give cpu, cuda or cuda:N")
    if threads is not None and threads < 1:
        raise InputError(f"--threads {threads}: give at least 1")


@contextmanager
def running(
    threads: int | None = None,
    device: str = "cpu",
    progress: Progress | None = None,
    cache: Cache | None = None,
) -> Iterator[Context]:
    """Provide a job's context. BLAS gets one thread, and the stages spread work over `threads`.

    BLAS threads wait for each other by spinning, which makes these small products more than ten
    times slower as soon as anything else runs on the machine.
    """
    check_resources(threads, device)
    threads = threads or min(available_cores(), DEFAULT_THREADS)
    # Once glibc has freed a block, it reuses smaller ones and stops returning them to the system.
    # Until then each work array costs page faults, which doubles the time of a network.
    np.empty(REUSED_BYTES, np.uint8)
    with threadpool_limits(1, "blas"):
        yield Context(threads, device, cache or DiskCache(), progress or Context().progress)
