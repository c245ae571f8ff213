"""The commands, in the order of `mpirecon --help`."""

from collections.abc import Sequence
from typing import Annotated

import typer

from mpirecon.cli import calibration, files, measuring, reconstruction, studies
from mpirecon.cli.help import PlainHelp
from mpirecon.version import version as current_version

COMMANDS = (
    calibration.calibrate,
    reconstruction.run,
    reconstruction.simulate,
    measuring.measure,
    files.inspect,
    reconstruction.preprocess,
    reconstruction.adapt,
    reconstruction.core,
    reconstruction.deconvolve,
    studies.batch,
    studies.sweep,
    files.compare,
    files.export,
    files.config,
)


def application(arguments: Sequence[str] = ()) -> typer.Typer:
    """Build the command line. If `arguments` begin with a command, only that one is built."""
    app = typer.Typer(
        callback=_overview,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    for command in [one for one in COMMANDS if one.__name__ in arguments[:1]] or COMMANDS:
        summary = (command.__doc__ or "").partition("\n")[0]  # wrapped, where typer would cut it
        app.command(cls=PlainHelp, short_help=summary)(command)
    return app


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"mpirecon {current_version()}")
        raise typer.Exit


def _overview(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version."),
    ] = False,
) -> None:
    """Reconstruct and measure Magnetic Particle Imaging scans.

    Start with: mpirecon run scan.mdf -o image.mdf
    """
