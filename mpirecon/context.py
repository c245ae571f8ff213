"""The threads, device, cache and reporting that a stage may use besides its data."""

import logging
import os
import time
from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from mpirecon.arrays import Array

Item = TypeVar("Item")
Arrays = dict[str, Array]
Cache = Callable[[Sequence[object], Callable[[], Arrays]], Arrays]
"""cache(key, compute) returns compute(), perhaps from an earlier call with an equal key."""
Progress = Callable[[str, int, int], None]
"""progress(label, done, total)"""

log = logging.getLogger("mpirecon")


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@dataclass(frozen=True)
class Context:
    threads: int = 1
    device: str = "cpu"
    cache: Cache = lambda key, compute: compute()
    progress: Progress = lambda label, done, total: None
    warnings: list[str] = field(default_factory=list)
    started: float = field(default_factory=time.perf_counter)
    denoiser: Callable[[Array, float], Array] | None = None
    """The caller's own, in place of `deconvolve.denoiser`: one image and its noise level."""

    def warn(self, message: str) -> None:
        """Log a warning once, and keep it for the output file."""
        if message not in self.warnings:
            self.warnings.append(message)
            log.warning(message)

    def track(self, label: str, items: Iterable[Item], total: int) -> Generator[Item, None, None]:
        """Yield the items, reporting progress."""
        try:
            self.progress(label, 0, total)
            for done, item in enumerate(items, 1):
                yield item
                if done < total:
                    self.progress(label, done, total)
        finally:
            self.progress(label, total, total)
