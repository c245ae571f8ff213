"""Running calls on a Dask cluster, so that a call which kills its worker fails alone.

Dask blames a lost worker on every task that was queued there. So each call is sent to one worker
when that has a thread free, and this side decides what a loss means.
"""

import contextlib
import logging
import pickle
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from mpirecon.context import log
from mpirecon.errors import InputError, OutputError

ANSWER_SECONDS = 20  # the longest wait for a reply from the scheduler
FIRST_WORKER_SECONDS = 600  # the wait for the first worker, which a job queue may be slow to start
RETURN_SECONDS = 30  # the wait for a new worker once all are lost
POLL_SECONDS = 0.5
# Placeholder tasks at a time, so that a huge batch does not flood the scheduler.
MAX_REQUESTS = 1000
DIED = "its worker died twice; if memory ran out, give each worker more"


class ClusterLost(OutputError):
    """The scheduler or all of its workers are gone."""


@dataclass(frozen=True)
class Crash:
    """The outcome of a call that gave no result."""

    reason: str


class Cluster:
    """A connection to a scheduler, with the methods of `workers._Processes`."""

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError(
                "--scheduler needs Dask; install mpirecon with its extra: pip install '.[dask]'"
            ) from None
        for name in ("distributed", "tornado", "asyncio"):  # they log a traceback for a lost link
            logging.getLogger(name).setLevel(logging.CRITICAL)
        try:
            self._client = Client(address, timeout=ANSWER_SECONDS, set_as_default=False)
        except (OSError, ValueError, TimeoutError):
            raise InputError(
                f"--scheduler {address}: no Dask scheduler answers; check the address"
            ) from None
        self._address, self._deadline = address, time.monotonic() + FIRST_WORKER_SECONDS
        self._running: dict[Any, tuple[str, int]] = {}  # by future: its worker, and threads taken
        self._requests: list[Any] = []
        if not self._threads():
            log.info("Waiting for a worker to join %s.", address)

    def submit(self, call: Callable[[], Any], alone: bool) -> Any:
        """Send a call to the worker with the most free threads, or return None if none has room."""
        threads = self._threads()
        free = Counter(threads)
        for worker, taken in self._running.values():
            free[worker] -= taken
        for worker in sorted(threads, key=lambda worker: -free[worker] / threads[worker]):
            if free[worker] >= (needed := threads[worker] if alone else 1):
                self._running[future := self._submit(call, workers=[worker])] = worker, needed
                return future
        return None

    def collect(self, waiting: int) -> Iterator[tuple[Any, Any]]:
        """Wait a moment, and yield each call that has ended, with its result or a Crash."""
        self._request_workers(min(waiting, MAX_REQUESTS))
        pause = time.monotonic() + POLL_SECONDS
        while time.monotonic() < pause and not any(future.done() for future in self._running):
            time.sleep(0.01)
        threads = self._threads()
        for future, (worker, _) in list(self._running.items()):
            if worker in threads and not future.done():
                continue
            try:
                outcome = future.result(timeout=POLL_SECONDS) if worker in threads else Crash(DIED)
            except TimeoutError:  # the result went down with its worker, as the next look will show
                continue
            except Exception as error:
                self._threads()  # unless it is the scheduler that is lost
                name = type(error).__name__
                gave_up = f"the cluster gave up on it ({name}); see the workers' logs"
                outcome = Crash(DIED if name == "KilledWorker" else gave_up)
            del self._running[future]
            future.release()
            yield future, outcome

    def close(self) -> None:
        with contextlib.suppress(Exception):  # a lost scheduler cannot be told
            self._client.close(timeout=2)

    def _threads(self) -> dict[str, int]:
        """Ask the scheduler for the number of threads of each worker."""
        with self._scheduler_call():
            threads = dict(self._client.nthreads(callback_timeout=ANSWER_SECONDS))
        if threads:
            self._deadline = time.monotonic() + RETURN_SECONDS
        elif time.monotonic() > self._deadline:
            raise ClusterLost(f"--scheduler {self._address}: the cluster has no workers")
        return threads

    def _request_workers(self, wanted: int) -> None:
        """Submit a placeholder task for each waiting call, so that an adaptive cluster grows.

        Placeholders ask for a resource that no worker has, and never run.
        """
        while len(self._requests) < wanted:
            self._requests.append(self._submit(int, resources={"mpirecon-stand-in": 1}))
        del self._requests[wanted:]  # Dask releases a task with its last future

    def _submit(self, call: Callable[[], Any], **restrictions: Any) -> Any:
        """Submit a call. All keys begin alike, so that Dask expects equal durations.

        It travels as bytes, or the scheduler would fall silent while it imports mpirecon.
        """
        packed, key = pickle.dumps(call), f"mpirecon-{uuid.uuid4().hex}"
        with self._scheduler_call():
            return self._client.submit(lambda: pickle.loads(packed)(), key=key, **restrictions)

    @contextlib.contextmanager
    def _scheduler_call(self) -> Iterator[None]:
        try:
            yield
        except Exception:  # what a broken link raises depends on the moment at which it broke
            raise ClusterLost(
                f"--scheduler {self._address}: the scheduler no longer answers"
            ) from None
