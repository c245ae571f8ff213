"""Running tasks on worker processes, so that one task's failure or crash spares the rest."""

import logging
import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, TypeVar

from mpirecon.commands.study.cluster import Crash, on_cluster
from mpirecon.context import Context, available_cores, log
from mpirecon.errors import InputError, OutputError
from mpirecon.io.store.cache import DiskCache
from mpirecon.runtime import check_resources, running

Task = TypeVar("Task")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Failure:
    message: str
    bad_input: bool = False

    @classmethod
    def of(cls, error: Exception) -> "Failure":
        if isinstance(error, InputError | OutputError):
            return cls(str(error), isinstance(error, InputError))
        if isinstance(error, MemoryError):
            return cls("out of memory; use fewer --workers, or a smaller grid.size")
        return cls(f"unexpected {type(error).__name__}: {error}")


@dataclass(frozen=True)
class Workers:
    """Where tasks run.

    `processes` is None for as many as the cores allow, each with `threads` threads. `scheduler` is
    the address of a Dask cluster.
    """

    processes: int | None = None
    threads: int = 1
    device: str = "cpu"
    scheduler: str | None = None

    def __post_init__(self) -> None:
        check_resources(self.threads, self.device)
        if self.scheduler and self.processes:
            raise InputError(
                "--workers sets local processes and --scheduler uses a cluster's; give one"
            )

    @property
    def count(self) -> int:
        return self.processes or max(available_cores() // self.threads, 1)

    def map(
        self, function: Callable[[Task, Context], Result], tasks: Sequence[Task]
    ) -> Generator[tuple[int, Result | Failure], None, None]:
        """Run `function`, which must be importable. Yields each task's index and outcome when done.

        Raises ClusterLost if the scheduler or all of its workers are gone.
        """
        calls = [(function, task, self.threads, self.device) for task in tasks]
        if self.scheduler:
            bound = [partial(_call, *call) for call in calls]
            for index, outcome in on_cluster(bound, self.scheduler):
                yield index, Failure(outcome.reason) if isinstance(outcome, Crash) else outcome
        elif calls:
            yield from _on_processes(calls, min(self.count, len(calls)))


@cache
def _cache() -> DiskCache:
    """Return the cache that all tasks of a worker share, so that their model stays in memory."""
    return DiskCache()


def _call(function: Callable[[Any, Context], Any], task: Any, threads: int, device: str) -> Any:
    log.setLevel(logging.CRITICAL)  # warnings travel back with the result
    try:
        with running(threads, device, cache=_cache()) as context:
            return function(task, context)
    except Exception as error:
        return Failure.of(error)


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and never outlive it, even if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _on_processes(calls: list[tuple[Any, ...]], count: int) -> Iterator[tuple[int, Any]]:
    """Run the calls in one pool per process, so that a crash is traced to its task and retried."""

    def new_pool() -> ProcessPoolExecutor:
        return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _follow_parent)

    waiting, crashed, others = (
        deque(range(len(calls))),
        set(),
        set(multiprocessing.active_children()),
    )
    idle = [new_pool() for _ in range(count)]
    busy: dict[Future[Any], tuple[int, ProcessPoolExecutor]] = {}
    try:
        while waiting or busy:
            while waiting and idle:
                pool = idle.pop()
                try:
                    future = pool.submit(_call, *calls[waiting[0]])
                    busy[future] = waiting.popleft(), pool
                except BrokenProcessPool:  # it died between two tasks
                    idle.append(new_pool())
            for future in wait(busy, return_when=FIRST_COMPLETED).done:
                index, pool = busy.pop(future)
                died = isinstance(future.exception(), BrokenProcessPool)
                idle.append(new_pool() if died else pool)
                if not died:
                    yield index, future.result()
                elif index in crashed:
                    yield (
                        index,
                        Failure("its worker died twice; if memory ran out, use fewer --workers"),
                    )
                else:
                    crashed.add(index)
                    waiting.append(index)
    finally:
        for process in set(multiprocessing.active_children()) - others if busy else ():
            process.kill()
            process.join()
        for pool in idle:
            pool.shutdown()
