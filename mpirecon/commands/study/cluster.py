"""Running calls on a Dask cluster, so that a call which kills its worker fails alone.

Dask blames a lost worker on every task that was queued there. So each call is sent to one worker
when that has a thread free, and this side decides what a loss means.
"""

import contextlib
import logging
import time
import uuid
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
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


def on_cluster(calls: Sequence[Callable[[], Any]], address: str) -> Iterator[tuple[int, Any]]:
    """Run the calls on a cluster. Yields each index with its result or a Crash, as they finish."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask; install mpirecon with its extra: pip install '.[dask]'"
        ) from None
    for name in ("distributed", "tornado", "asyncio"):  # they log a traceback for each lost link
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        client = Client(address, timeout=ANSWER_SECONDS, set_as_default=False)
    except (OSError, ValueError, TimeoutError):
        raise InputError(
            f"--scheduler {address}: no Dask scheduler answers; check the address"
        ) from None
    try:
        yield from _Dispatcher(client, address, calls).outcomes()
    finally:
        with contextlib.suppress(Exception):  # a lost scheduler cannot be told
            client.close(timeout=2)


class _Dispatcher:
    """Sends calls to workers. One whose worker is lost is retried once, last and alone."""

    def __init__(self, client: Any, address: str, calls: Sequence[Callable[[], Any]]) -> None:
        self._client, self._address, self._calls = client, address, calls
        self._waiting, self._retried = deque(range(len(calls))), set[int]()
        self._running: dict[Any, tuple[int, str]] = {}  # by future: the call and its worker
        self._requests: list[Any] = []

    def outcomes(self) -> Iterator[tuple[int, Any]]:
        if not self._threads():
            log.info("Waiting for a worker to join %s.", self._address)
        deadline = time.monotonic() + FIRST_WORKER_SECONDS
        while self._waiting or self._running:
            if threads := self._threads():
                deadline = time.monotonic() + RETURN_SECONDS
            elif time.monotonic() > deadline:
                raise ClusterLost(f"--scheduler {self._address}: the cluster has no workers")
            yield from self._collect(threads)
            self._send(threads)
            self._request_workers()
            pause = time.monotonic() + POLL_SECONDS * bool(self._waiting or self._running)
            while time.monotonic() < pause and not any(future.done() for future in self._running):
                time.sleep(0.01)

    def _threads(self) -> dict[str, int]:
        """Ask the scheduler for the number of threads of each worker."""
        with self._scheduler_call():
            return dict(self._client.nthreads(callback_timeout=ANSWER_SECONDS))

    def _send(self, threads: dict[str, int]) -> None:
        busy = Counter[str]()
        for index, worker in self._running.values():
            busy[worker] += threads.get(worker, 0) if index in self._retried else 1
        while self._waiting and threads:
            index, worker = self._waiting[0], min(threads, key=lambda w: busy[w] / threads[w])
            needed = threads[worker] if index in self._retried else 1
            if busy[worker] + needed > threads[worker]:
                return
            with self._scheduler_call():
                future = self._submit(self._calls[index], workers=[worker])
            self._running[future] = self._waiting.popleft(), worker
            busy[worker] += needed

    def _request_workers(self) -> None:
        """Submit a placeholder task for each waiting call, so that an adaptive cluster grows.

        Placeholders ask for a resource that no worker has, and never run.
        """
        wanted = min(len(self._waiting), MAX_REQUESTS)
        with self._scheduler_call():
            while len(self._requests) < wanted:
                self._requests.append(self._submit(int, resources={"mpirecon-stand-in": 1}))
            while len(self._requests) > wanted:
                self._requests.pop().release()

    def _submit(self, call: Callable[[], Any], **restrictions: Any) -> Any:
        """Submit a call. All keys begin alike, so that Dask expects equal durations."""
        return self._client.submit(call, key=f"mpirecon-{uuid.uuid4().hex}", **restrictions)

    def _collect(self, threads: dict[str, int]) -> Iterator[tuple[int, Any]]:
        for future, (index, worker) in list(self._running.items()):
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
            if isinstance(outcome, Crash) and index not in self._retried:
                self._retried.add(index)
                self._waiting.append(index)
            else:
                yield index, outcome

    @contextlib.contextmanager
    def _scheduler_call(self) -> Iterator[None]:
        try:
            yield
        except Exception:  # what a broken link raises depends on the moment at which it broke
            raise ClusterLost(
                f"--scheduler {self._address}: the scheduler no longer answers"
            ) from None
