"""Messages and progress on standard error: bars on a terminal, plain lines anywhere else."""

import logging
import os
import shlex
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

from mpirecon.text import printable

if TYPE_CHECKING:
    from mpirecon.context import Context, Progress
    from mpirecon.data.verdict import Verdict

PROGRESS_SECONDS = 3.0  # between the progress lines of a log
_GREEN, _YELLOW, _RED = 32, 33, 31
_COLOURS = {"good": _GREEN, "doubtful": _YELLOW, "warning": _YELLOW, "bad": _RED, "error": _RED}


def command_line() -> str:
    return printable(shlex.join(["mpirecon", *sys.argv[1:]]))


def say(text: object) -> None:
    """Print a result on standard output."""
    print(printable(text))


def announce(paths: Iterable[Path], quiet: bool = False) -> None:
    for path in () if quiet else paths:
        say(f"Wrote {path}")


def print_problem(kind: str, message: str) -> None:
    """Print a message on standard error. `kind` is "warning" or "error"."""
    label = _coloured(f"{kind}:", kind, sys.stderr)
    print(label, printable(message), file=sys.stderr, flush=True)


def announce_verdict(verdict: "Verdict", quiet: bool) -> None:
    """Print the verdict. With `quiet`, omit a good one and send any other to standard error."""
    if quiet and verdict.level == "good":
        return
    stream = sys.stderr if quiet else sys.stdout
    label = _coloured(f"Verdict: {verdict.level}.", verdict.level, stream)
    print(label, printable(verdict.advice), file=stream, flush=True)


def _coloured(text: str, kind: str, stream: TextIO) -> str:
    """Colour the text if the stream is a colour terminal and NO_COLOR is not set."""
    if not stream.isatty() or os.environ.get("NO_COLOR") or os.environ.get("TERM") == "dumb":
        return text
    if os.name == "nt" and not {"WT_SESSION", "TERM", "TERM_PROGRAM"} & set(os.environ):
        return text  # the old console would print the codes
    return f"\x1b[1;{_COLOURS[kind]}m{text}\x1b[0m"


@contextmanager
def reporting(
    quiet: bool, threads: int | None = None, device: str = "cpu", verbose: bool = False
) -> Iterator["Context"]:
    """Provide a job's context, whose messages and progress are shown to the user."""
    from mpirecon.runtime import running

    with (
        messages(logging.WARNING if quiet else logging.DEBUG if verbose else logging.INFO),
        (_bars if sys.stderr.isatty() and not quiet else _lines)() as progress,
        running(threads, device, progress) as context,
    ):
        yield context


@contextmanager
def messages(level: int = logging.WARNING) -> Iterator[None]:
    """Show what is logged at this level or above. A nested block only changes the level."""
    log, handler = logging.getLogger("mpirecon"), _Messages()
    if not any(isinstance(other, _Messages) for other in log.handlers):
        log.addHandler(handler)
    log.setLevel(level)
    try:
        yield
    finally:
        log.removeHandler(handler)


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            print_problem("warning", record.getMessage())
        else:
            print(printable(record.getMessage()), file=sys.stderr, flush=True)


@contextmanager
def _lines() -> Iterator["Progress"]:
    last: dict[str, float] = {}

    def progress(label: str, done: int, total: int) -> None:
        now = time.monotonic()
        if done >= total:
            last.pop(label, None)
        elif now - last.setdefault(label, now) > PROGRESS_SECONDS:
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
                if label not in tasks:
                    tasks[label] = bars.add_task(label, total=total)
                bars.update(tasks[label], completed=done)
                if done >= total:
                    bars.remove_task(tasks.pop(label))

        yield progress
