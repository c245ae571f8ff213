"""The `mpirecon` command. Exit status: 0 done, 2 bad input or usage, 130 Ctrl-C, 1 the rest."""

import gc
import io
import os
import signal
import sys
from types import FrameType
from typing import Annotated, NoReturn

import typer

from mpirecon.cli import files, measuring, reconstruction, studies
from mpirecon.cli.console import complain
from mpirecon.errors import InputError, OutputError
from mpirecon.version import VERSION

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for command in (
    *reconstruction.COMMANDS,
    measuring.measure,
    files.inspect,
    *reconstruction.STAGES,
    studies.batch,
    studies.sweep,
    files.compare,
    files.export,
    files.config,
):
    app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"mpirecon {VERSION}")
        raise typer.Exit


@app.callback()
def _overview(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version."),
    ] = False,
) -> None:
    """Magnetic Particle Imaging reconstruction from physics alone, with no system matrix.

    Start with: mpirecon run scan.mdf -o image.mdf
    """


def main() -> None:
    # Before NumPy loads, here and in workers: starting BLAS threads only to idle them costs time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(50_000)  # the default spends a tenth of a short run collecting during imports
    signal.signal(signal.SIGTERM, lambda *_: _fail("terminated", 1))  # unwinds, removing drafts
    sys.unraisablehook = _resume_stopping
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        # Batches and sweeps expand globs themselves, and pass over their own output.
        app(prog_name="mpirecon", windows_expand_args=False)
    except InputError as error:
        _fail(str(error), 2)
    except OutputError as error:
        _fail(str(error), 1)
    except MemoryError:
        _fail("out of memory; use a smaller grid.size, or fewer patches", 1)
    except Exception as error:
        if os.environ.get("MPIRECON_DEBUG"):
            raise
        _fail(
            f"unexpected {type(error).__name__}: {error}. MPIRECON_DEBUG=1 shows where",
            1,
        )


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
    complain("error", message)
    sys.exit(status)
