"""`run`, `simulate` and the four stage commands."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

from mpirecon.cli import options as o
from mpirecon.cli.console import announce, announce_verdict, command_line, reporting
from mpirecon.errors import InputError


def run(
    scan: o.Scan,
    output: o.Output,
    background: o.Background = None,
    tracers: o.Tracers = None,
    matrices: o.SystemMatrices = None,
    scanner: o.Scanner = None,
    config: o.ConfigFile = None,
    assignments: o.Assignments = None,
    report: o.Report = None,
    anatomy: o.Anatomy = None,
    exports: o.Exports = None,
    save_config: o.SaveConfig = None,
    keep: Annotated[
        Path | None, o.option("--keep", metavar="DIR", help="Keep each stage's file here.")
    ] = None,
    threads: o.Threads = None,
    device: o.Device = "cpu",
    quiet: o.Quiet = False,
    verbose: o.Verbose = False,
) -> None:
    """Reconstruct a scan into an MDF image, with a PNG beside it."""
    settings = o.load_config(config, assignments, tracers, matrices, scanner)
    from mpirecon.commands import reconstruct

    targets = reconstruct.ImageTargets(output, report, tuple(exports or ()), save_config, anatomy)
    with reporting(quiet, threads, device, verbose) as context:
        verdict = reconstruct.run(
            scan, background, targets, settings, context, command_line(), keep
        )
    announce(targets.paths(settings), quiet)
    announce_verdict(verdict, quiet)


def simulate(
    output: o.Output,
    config: o.ConfigFile = None,
    assignments: o.Assignments = None,
    threads: o.Threads = None,
    quiet: o.Quiet = False,
) -> None:
    """Simulate a scan, with its ground truth in NAME.truth.h5."""
    settings = o.load_config(config, assignments)
    from mpirecon.commands.simulate import run_simulate

    with reporting(quiet, threads) as context:
        written = run_simulate(output, settings, context, command_line())
    announce(written, quiet)


def preprocess(
    scan: o.Scan,
    output: o.Output,
    background: o.Background = None,
    tracers: o.Tracers = None,
    matrices: o.SystemMatrices = None,
    scanner: o.Scanner = None,
    config: o.ConfigFile = None,
    assignments: o.Assignments = None,
    threads: o.Threads = None,
    device: o.Device = "cpu",
    quiet: o.Quiet = False,
    verbose: o.Verbose = False,
) -> None:
    """Average a scan, and correct its background and transfer function."""
    from mpirecon.commands.single_stage import run_stage

    layers = o.layers(config, assignments, tracers, matrices, scanner)
    with reporting(quiet, threads, device, verbose) as context:
        written = run_stage("preprocess", scan, background, output, layers, context, command_line())
    announce(written, quiet)


def middle_stage(stage: str, previous: str, summary: str) -> Callable[..., None]:
    """Build the command `adapt` or `core`, which take the same options."""

    def command(
        source: Annotated[Path, o.argument("FILE", f"The output of {previous}.")],
        output: o.Output,
        tracers: o.Tracers = None,
        matrices: o.SystemMatrices = None,
        scanner: o.Scanner = None,
        config: o.ConfigFile = None,
        assignments: o.Assignments = None,
        threads: o.Threads = None,
        device: o.Device = "cpu",
        quiet: o.Quiet = False,
        verbose: o.Verbose = False,
    ) -> None:
        from mpirecon.commands.single_stage import run_stage

        layers = o.layers(config, assignments, tracers, matrices, scanner)
        with reporting(quiet, threads, device, verbose) as context:
            written = run_stage(stage, source, None, output, layers, context, command_line())
        announce(written, quiet)

    command.__name__, command.__doc__ = stage, summary
    return command


adapt = middle_stage("adapt", "preprocess", "Undo Debye relaxation.")
core = middle_stage("core", "adapt", "Find the MPI core response.")


def deconvolve(
    source: Annotated[
        Path, o.argument("FILE", "The output of core or an earlier stage, or an image.")
    ],
    output: o.Output,
    point: Annotated[
        Path | None,
        o.option("--psf", metavar="POINT", help="Sharpen with this image of a point source."),
    ] = None,
    width: Annotated[
        str | None,
        o.option(
            "--width",
            metavar="X[,Y,Z]",
            help="Sharpen with this kernel width (H_sat/G), such as 0.7mm. Default: estimated.",
        ),
    ] = None,
    voxel_size: o.VoxelSize = None,
    tracers: o.Tracers = None,
    matrices: o.SystemMatrices = None,
    scanner: o.Scanner = None,
    config: o.ConfigFile = None,
    assignments: o.Assignments = None,
    report: o.Report = None,
    anatomy: o.Anatomy = None,
    exports: o.Exports = None,
    save_config: o.SaveConfig = None,
    threads: o.Threads = None,
    device: o.Device = "cpu",
    quiet: o.Quiet = False,
    verbose: o.Verbose = False,
) -> None:
    """Turn an earlier stage's file into the image, or sharpen another scanner's image."""
    from mpirecon.commands.reconstruct import ImageTargets
    from mpirecon.commands.sharpen import run_sharpen
    from mpirecon.commands.single_stage import run_deconvolve
    from mpirecon.config.values import Number, option_numbers
    from mpirecon.io.images import is_image

    targets = ImageTargets(output, report, tuple(exports or ()), save_config, anatomy)
    given, verdict = (config, assignments, tracers, matrices, scanner), None
    with reporting(quiet, threads, device, verbose) as context:
        if is_image(source):
            settings = o.load_config(*given)
            widths = (
                option_numbers("--width", width, Number(1e-6, 0.1, "m"), 1, 2, 3) if width else None
            )
            run_sharpen(
                source, targets, point, widths, voxel_size, settings, context, command_line()
            )
        elif point or width or voxel_size:
            raise InputError(
                f"{source}: is not an image; leave out --psf, --width and --voxel-size"
            )
        else:
            settings, verdict = run_deconvolve(
                source, targets, o.layers(*given), context, command_line()
            )
    announce(targets.paths(settings), quiet)
    if verdict:
        announce_verdict(verdict, quiet)
