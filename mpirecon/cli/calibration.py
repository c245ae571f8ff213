"""`calibrate`."""

from pathlib import Path
from typing import Annotated

from mpirecon.cli import options as o
from mpirecon.cli.console import announce, reporting


def calibrate(
    scans: Annotated[
        list[Path],
        o.argument(
            "SCAN...", "Scans of one small sample, or a calibration with any number of positions."
        ),
    ],
    output: o.Output,
    size: Annotated[
        str | None,
        o.option(
            "--sample-size",
            metavar="SIZE",
            help="The sample's edge, such as 2mm: a square in a plane, a cube in a volume. Or its "
            "three edges, as X,Y,Z.",
        ),
    ] = None,
    places: Annotated[
        list[str] | None,
        o.option(
            "--place",
            metavar="X,Y,Z",
            help="Where the sample really was, such as 6mm,-4mm,0; once for each scan. It gives "
            "the gradient's scale and sign.",
        ),
    ] = None,
    iron: Annotated[
        str | None,
        o.option(
            "--iron",
            metavar="AMOUNT",
            help="The iron in the first scan's sample, such as 5ug or 90nmol. Images are then in "
            "mol(Fe)/L.",
        ),
    ] = None,
    name: Annotated[
        str | None,
        o.option("--name", metavar="TEXT", help="The tracer's name. Default: the file's."),
    ] = None,
    objects: Annotated[
        bool,
        o.option(
            "--objects",
            help="Calibrate on scans of objects of any shape, in place of a small sample.",
        ),
    ] = False,
    scanner: o.Scanner = None,
    background: o.Background = None,
    config: o.ConfigFile = None,
    assignments: o.Assignments = None,
    threads: o.Threads = None,
    quiet: o.Quiet = False,
    verbose: o.Verbose = False,
) -> None:
    """Fit scanner and tracer to scans of a small sample, for use with --tracer or --scanner."""
    settings = o.load_config(config, assignments, None, None, scanner)
    from mpirecon.commands.calibrate import SampleFacts, run_calibrate

    facts = SampleFacts.parsed(size, places or (), iron, name, objects)
    with reporting(quiet, threads, "cpu", verbose) as context:
        written = run_calibrate(scans, background, facts, output, settings, context)
    announce(written, quiet)
