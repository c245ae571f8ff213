"""`batch` and `sweep`."""

import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mpirecon.cli import measuring as m
from mpirecon.cli import options as o
from mpirecon.cli.console import announce, command_line, print_problem, reporting
from mpirecon.errors import InputError

if TYPE_CHECKING:
    from mpirecon.commands.study.batch import Item
    from mpirecon.commands.study.scan_list import Entry
    from mpirecon.commands.study.workers import Failure


def batch(
    sources: Annotated[
        list[str], o.argument("SCAN...", "Scans, folders, quoted patterns, CSV lists or manifests.")
    ],
    output: o.Folder,
    background: o.Background = None,
    tracers: o.Tracers = None,
    matrices: o.SystemMatrices = None,
    scanner: o.Scanner = None,
    config: o.ConfigFile = None,
    assignments: o.Assignments = None,
    reports: Annotated[
        bool, o.option("--reports", help="Write an HTML report for each scan.")
    ] = False,
    spheres: m.Spheres = None,
    boxes: m.Boxes = None,
    labels: m.Labels = None,
    regions: m.Regions = None,
    standards: m.Standards = None,
    cell_iron: m.CellIron = None,
    force: Annotated[
        bool, o.option("--force", help="Redo scans that are finished and unchanged.")
    ] = False,
    watch: Annotated[
        bool, o.option("--watch", help="Keep reconstructing new scans, until Ctrl-C.")
    ] = False,
    settle: Annotated[
        float,
        o.option(
            "--settle",
            metavar="SECONDS",
            min=0,
            help="With --watch, how long a scan must stay unchanged. Default: 5.",
        ),
    ] = 5.0,
    workers: o.WorkerCount = None,
    threads: o.WorkerThreads = 1,
    device: o.Device = "cpu",
    scheduler: o.Scheduler = None,
    quiet: o.Quiet = False,
) -> None:
    """Reconstruct many scans into a folder, with a CSV summary. A rerun resumes."""
    from mpirecon.commands.given_regions import GivenRegions
    from mpirecon.commands.measure import Request
    from mpirecon.commands.study.batch import plan, run_batch
    from mpirecon.commands.study.scan_list import list_scans
    from mpirecon.commands.study.summary import REGIONS, SUMMARY
    from mpirecon.commands.study.workers import Workers

    listing = partial(list_scans, sources, background, output, watch)
    entries, pool = listing(), Workers(workers, threads, device, scheduler)
    from_file, assigned = o.layers(config, assignments, tracers, matrices, scanner)
    request = None
    if spheres or boxes or labels or regions or standards or cell_iron:
        files = (path and path.absolute() for path in (labels, regions))
        request = Request(GivenRegions(spheres, boxes, *files), standards, cell_iron)

    def planning(scans: dict[str, "Entry"]) -> list["Item"]:
        return plan(scans, output, from_file, assigned, reports, force, command_line(), request)

    if watch:
        from mpirecon.commands.study import watching

        watching.check_start(entries, output, from_file, assigned)
        with reporting(quiet):
            watcher = watching.Watcher(listing, planning, settle)
            watching.watch(watcher, partial(run_batch, folder=output, workers=pool))
    items = planning(entries)
    with reporting(quiet):
        failures = run_batch(items, output, pool)
    tables = [output / table.name for table in (SUMMARY, *[REGIONS] * bool(request))]
    announce([*filter(Path.exists, tables)], quiet)
    _exit_for(failures, len(items), tables[0])


def sweep(
    sources: Annotated[
        list[str], o.argument("SCAN...", "Scans, folders, quoted patterns or stage files.")
    ],
    output: o.Folder,
    vary: Annotated[
        list[str],
        o.option(
            "--vary",
            metavar="SECTION.KEY=VALUES",
            help="The values: a,b,c or first:last:count or first:last:count:log; repeatable.",
        ),
    ],
    truths: Annotated[
        list[Path] | None,
        o.option("--truth", metavar="FILE", help="A ground truth, for all scans or for each."),
    ] = None,
    absolute: o.Absolute = False,
    traces: Annotated[
        bool, o.option("--traces", help="Also draw the traces of the core responses.")
    ] = False,
    background: o.Background = None,
    tracers: o.Tracers = None,
    matrices: o.SystemMatrices = None,
    scanner: o.Scanner = None,
    config: o.ConfigFile = None,
    assignments: o.Assignments = None,
    workers: o.WorkerCount = None,
    threads: o.WorkerThreads = 1,
    device: o.Device = "cpu",
    scheduler: o.Scheduler = None,
    quiet: o.Quiet = False,
) -> None:
    """Reconstruct over a grid of parameters: a contact sheet, a CSV and, with a truth, scores."""
    from mpirecon.commands.study.scan_paths import distinguishing_parts, expand, stem
    from mpirecon.commands.study.sweep import Subject, run_sweep
    from mpirecon.commands.study.sweep_axes import parse_axes
    from mpirecon.commands.study.sweep_outputs import sweep_kinds, sweep_paths, write_sweep
    from mpirecon.commands.study.workers import Workers
    from mpirecon.io.store.atomic import Outputs

    background = background and Path(os.path.abspath(background))
    scans = [path for text in sources for path in expand(text, Path(), text, background, output)]
    if truths and len(truths) not in (1, len(scans)):
        raise InputError(
            f"--truth is given {len(truths)} times; give one, or one for each scan ({len(scans)})"
        )
    inputs = [*scans, *(truths or []), *filter(None, [background])]
    if missing := [path for path in inputs if not os.path.exists(path)]:
        raise InputError(f"{missing[0]}: no such file; check the path")
    unique = len({*map(stem, scans)}) == len(scans)
    folders = distinguishing_parts([scan.parent for scan in scans])
    subjects = [
        Subject(
            stem(scan) if unique else "/".join([*folders[index], scan.name]),
            scan,
            background,
            truths[index % len(truths)].absolute() if truths else None,
            traces,
        )
        for index, scan in enumerate(scans)
    ]
    paths, pool = (
        sweep_paths(output, bool(truths), traces),
        Workers(workers, threads, device, scheduler),
    )
    with reporting(quiet) as context, Outputs(paths, inputs, sweep_kinds(output)) as outputs:
        result = run_sweep(
            subjects,
            parse_axes(vary),
            o.layers(config, assignments, tracers, matrices, scanner),
            pool,
            context,
        )
        if len(result.failures) == len(result.points) and result.failures[0].bad_input:
            raise InputError(result.failures[0].message)
        write_sweep(outputs, paths, result, absolute)
    announce(paths, quiet)
    _exit_for(result.failures, len(result.points), paths[0])


def _exit_for(failures: Sequence["Failure"], total: int, table: Path) -> None:
    if failures:
        print_problem("error", f"{len(failures)} of {total} failed; {table} says why")
        raise typer.Exit(2 if all(failure.bad_input for failure in failures) else 1)
