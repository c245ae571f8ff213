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
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, TypeVar

from mpirecon.commands.study.cluster import Cluster, Crash
from mpirecon.context import Context, available_cores, log
from mpirecon.errors import InputError, OutputError
from mpirecon.io.store.cache import DiskCache
from mpirecon.runtime import check_resources, running

Task = TypeVar("Task")
Result = TypeVar("Result")
DIED = "its worker died twice; if memory ran out, use fewer --workers"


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
        with self.started() as run:
            yield from run(function, tasks)

    @contextmanager
    def started(self) -> Iterator[Callable[..., Iterator[tuple[int, Any]]]]:
        """Reach the workers, and provide `map` for them. The block's end stops them."""
        with closing(Cluster(self.scheduler) if self.scheduler else _Processes(self.count)) as pool:
            yield partial(self._outcomes, pool)

    def _outcomes(
        self, pool: "Cluster | _Processes", function: Callable[..., Any], tasks: Sequence[Any]
    ) -> Iterator[tuple[int, Any]]:
        """A task that crashes is tried once more, last and alone on its worker."""
        calls = [partial(_call, function, task, self.threads, self.device) for task in tasks]
        waiting, retried, started = deque(range(len(tasks))), set[int](), dict[Any, int]()
        while waiting or started:
            while waiting and (job := pool.submit(calls[waiting[0]], waiting[0] in retried)):
                started[job] = waiting.popleft()
            for job, outcome in pool.collect(len(waiting)):
                index = started.pop(job)
                if isinstance(outcome, Crash) and index not in retried:
                    retried.add(index)
                    waiting.append(index)
                else:
                    yield index, Failure(outcome.reason) if isinstance(outcome, Crash) else outcome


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


class _Processes:
    """Local workers. Each is a pool of its own, so that a crash is traced to its task."""

    def __init__(self, count: int) -> None:
        self._count, self._others = count, set(multiprocessing.active_children())
        self._idle: list[ProcessPoolExecutor] = []
        self._busy: dict[Future[Any], ProcessPoolExecutor] = {}

    def submit(self, call: Callable[[], Any], alone: bool) -> Future[Any] | None:
        """Start a call, or return None if all workers are busy."""
        spawning = multiprocessing.get_context("spawn")
        while len(self._busy) < self._count:
            pool = (
                self._idle.pop() if self._idle else ProcessPoolExecutor(1, spawning, _follow_parent)
            )
            with suppress(BrokenProcessPool):  # one that has died is dropped here
                self._busy[future := pool.submit(call)] = pool
                return future
        return None

    def collect(self, waiting: int) -> Iterator[tuple[Future[Any], Any]]:
        """Wait for calls to end, and yield each with its result or a Crash."""
        for future in wait(self._busy, return_when=FIRST_COMPLETED).done:
            self._idle.append(self._busy.pop(future))
            died = isinstance(future.exception(), BrokenProcessPool)
            yield future, Crash(DIED) if died else future.result()

    def close(self) -> None:
        for process in set(multiprocessing.active_children()) - self._others if self._busy else ():
            process.kill()
            process.join()
        for pool in self._idle:
            pool.shutdown()
