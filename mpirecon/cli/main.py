"""The `mpirecon` command. Exit status: 0 done, 2 bad input or usage, 130 Ctrl-C, 1 the rest."""

import atexit
import contextlib
import errno
import gc
import io
import os
import signal
import sys
from types import FrameType
from typing import NoReturn

from mpirecon.errors import InputError, OutputError

INTERRUPTED = 130
_ENDING_SIGNALS = ("SIGTERM", "SIGHUP", "SIGQUIT", "SIGUSR1", "SIGUSR2", "SIGXCPU", "SIGBREAK")


def main() -> None:
    """Run the command line. This module imports little, so that Ctrl-C is handled at once."""
    interrupts: list[int] = []

    def interrupt(number: int, _frame: FrameType | None) -> NoReturn:
        interrupts.append(number)
        raise KeyboardInterrupt

    try:
        if signal.getsignal(signal.SIGINT) is signal.default_int_handler:  # else it is ignored
            signal.signal(signal.SIGINT, interrupt)
        _prepare_process()
        from mpirecon.cli.app import application
        from mpirecon.cli.console import messages

        # Batches and sweeps expand globs themselves, and pass over their own output.
        with messages():
            try:
                application(sys.argv[1:])(prog_name="mpirecon", windows_expand_args=False)
            finally:
                _flush()
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    except Exception as error:
        if interrupts:  # an import that is interrupted may raise anything
            sys.exit(INTERRUPTED)
        _explain(error)


def _prepare_process() -> None:
    # Before NumPy loads, here and in workers: starting BLAS threads only to idle them costs time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(50_000)  # the default spends a tenth of a short run collecting during imports
    atexit.register(gc.freeze)  # which spares the last collections a walk through all of SciPy
    for number in signal.Signals:  # unwinding removes the drafts; nohup ignores its signal
        if number.name in _ENDING_SIGNALS and signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, lambda *_: _fail("terminated", 1))
    sys.unraisablehook = _resume_stopping
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def _flush() -> None:
    """Write what was printed. If that fails, drop it, or Python would try again as it ends."""
    try:
        print(end="", flush=True)
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):  # as after `| head`, which wants no more
            raise


def _explain(error: Exception) -> NoReturn:
    if isinstance(error, InputError | OutputError):
        _fail(str(error), 2 if isinstance(error, InputError) else 1)
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        place = error.filename or "the output"
        _fail(f"{place} could not be written, since the disk is full; free some space", 1)
    if isinstance(error, MemoryError):
        _fail("out of memory; use a smaller grid.size, or fewer patches", 1)
    if os.environ.get("MPIRECON_DEBUG"):
        raise error
    _fail(f"unexpected {type(error).__name__}: {error}. MPIRECON_DEBUG=1 shows where", 1)


def _resume_stopping(lost: "sys.UnraisableHookArgs") -> None:
    """Raise a lost Ctrl-C or SIGTERM again, at the next function call.

    Python drops an exception that arises in a finaliser, and h5py runs one for every access.
    """
    stop = lost.exc_value
    if not isinstance(stop, KeyboardInterrupt | SystemExit):
        sys.__unraisablehook__(lost)
        return

    def raise_again(_frame: FrameType, event: str, _argument: object) -> None:
        if event == "call":
            raise stop  # which also removes this profiler

    sys.setprofile(raise_again)


def _fail(message: str, status: int) -> NoReturn:
    from mpirecon.cli.console import print_problem

    with contextlib.suppress(OSError):  # the terminal may have been closed
        print_problem("error", message)
    sys.exit(status)
