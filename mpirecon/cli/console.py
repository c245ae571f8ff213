"""Messages and progress on standard error: bars on a terminal, plain lines anywhere else."""

import logging
import shlex
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from mpirecon.text import printable

if TYPE_CHECKING:
    from mpirecon.context import Context, Progress

PATIENCE_SECONDS = 3.0  # between the progress lines of a log


def command_line() -> str:
    return printable(shlex.join(["mpirecon", *sys.argv[1:]]))


def say(text: object) -> None:
    """A result, on standard output."""
    print(printable(text))


@contextmanager
def reporting(quiet: bool, threads: int | None = None, device: str = "cpu") -> Iterator["Context"]:
    """A context for a job, whose messages and progress reach the user."""
    from mpirecon.context import log
    from mpirecon.runtime import running

    handler = _Messages()
    log.addHandler(handler)
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    try:
        with (
            (_bars if sys.stderr.isatty() and not quiet else _lines)() as progress,
            running(threads, device, progress) as context,
        ):
            yield context
    finally:
        log.removeHandler(handler)


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + printable(record.getMessage()), file=sys.stderr, flush=True)


@contextmanager
def _lines() -> Iterator["Progress"]:
    last: dict[str, float] = {}

    def progress(label: str, done: int, total: int) -> None:
        now = time.monotonic()
        if done >= total:
            last.pop(label, None)
        elif now - last.setdefault(label, now) > PATIENCE_SECONDS:
            last[label] = now
            logging.getLogger("mpirecon").info("%s: %d of %d", label, done, total)

    yield progress


@contextmanager
def _bars() -> Iterator["Progress"]:
    import threading

    from rich.console import Console
    from rich.progress import Progress as Bars
    from rich.progress import TaskID

    tasks: dict[str, TaskID] = {}
    lock = threading.Lock()
    with Bars(console=Console(stderr=True), transient=True, redirect_stdout=False) as bars:

        def progress(label: str, done: int, total: int) -> None:
            with lock:
                if done >= total and label in tasks:
                    bars.remove_task(tasks.pop(label))
                elif done < total:
                    tasks[label] = (
                        tasks[label] if label in tasks else bars.add_task(label, total=total)
                    )
                    bars.update(tasks[label], completed=done)

        yield progress
