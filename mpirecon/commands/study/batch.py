"""`batch`: many scans into one folder.

There is no state file. Each image records what it was made from and appears whole or not at all,
so the folder itself says what is finished. The summary's pending rows reserve the names of images
that are still to come, against other batches into the same folder.
"""

import contextlib
import json
import os
import time
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from mpirecon.commands import reconstruct
from mpirecon.commands.derived_files import files_with_stem, is_made_from
from mpirecon.commands.inputs import input_files
from mpirecon.commands.study.cluster import ClusterLost
from mpirecon.commands.study.image_names import ImageNames
from mpirecon.commands.study.scan_list import Entry
from mpirecon.commands.study.summary import (
    SUMMARY,
    SUMMARY_KIND,
    Row,
    merged,
    read_summary,
    update_summary,
)
from mpirecon.commands.study.table import image_cells
from mpirecon.commands.study.workers import Failure, Workers
from mpirecon.config.loading import Layer, build_config
from mpirecon.config.model import Config
from mpirecon.context import Context, log
from mpirecon.data.verdict import LEVELS
from mpirecon.errors import InputError
from mpirecon.io.formats import image_file
from mpirecon.io.formats.hdf5 import open_file
from mpirecon.io.formats.provenance import Provenance, read_json
from mpirecon.io.store.atomic import Outputs, remove_leftovers
from mpirecon.io.store.ownership import usual_picture

SUMMARY_SECONDS = 2.0  # between rewrites of the summary


@dataclass(frozen=True)
class Item:
    scan: Path
    background: Path | None
    targets: reconstruct.ImageTargets
    config: Config
    command: str
    force: bool
    names: list[str]
    """That its image may have, the best first."""


def plan(
    entries: dict[str, Entry],
    folder: Path,
    from_file: Layer,
    assigned: Layer,
    reports: bool,
    force: bool,
    command: str,
) -> list[Item]:
    """Build the work for each scan, and check its outputs.

    Parameters apply in this order, and later ones win: `-c`, the manifest's shared ones, `--set`,
    the scan's own.
    """
    folder, items = Path(os.path.abspath(folder)), []
    for name, entry in entries.items():
        config = build_config(from_file, entry.shared, assigned, entry.own)
        if len(entries) > 1 and str(entry.scan) in (config.particles.system_matrix or ()):
            continue  # a folder or a pattern lists it too
        report = folder / f"{name}.html" if reports else None
        targets = reconstruct.ImageTargets(folder / f"{name}.mdf", report, is_named=False)
        names = [name, *sorted(entry.names(), key=lambda other: len(other) < len(name))]
        items.append(Item(entry.scan, entry.background, targets, config, command, force, names))
    items = _named(items, folder, read_summary(folder))
    inputs = {
        path
        for item in items
        for path in (
            *input_files(item.config, item.scan, item.background),
            *item.config.sources,
        )
    }
    # Checks that no scan's output is another's input, or a file of the user's.
    summary = folder / SUMMARY
    Outputs(
        [summary, *(path for item in items for path in item.targets.paths(item.config))],
        inputs,
        {summary: SUMMARY_KIND}
        | {path: kind for item in items for path, kind in item.targets.unnamed().items()},
    )
    return items


def _named(items: list[Item], folder: Path, rows: list[Row]) -> list[Item]:
    """Move each item's outputs to a name that no other scan has, given the summary's `rows`."""
    names, named = ImageNames(folder, rows), []
    for item in items:
        image = folder / f"{names.choose(item.scan, item.names)}.mdf"
        report = item.targets.report and image.with_suffix(".html")
        named.append(replace(item, targets=replace(item.targets, image=image, report=report)))
    return named


def run_batch(items: list[Item], folder: Path, workers: Workers) -> list[Failure]:
    summary, folder = folder / SUMMARY, Path(os.path.abspath(folder))
    rows: list[Row] = []

    def with_own(earlier: list[Row]) -> list[Row]:
        return merged(folder, earlier, rows, [item.targets.image.name for item in items])

    def claim(earlier: list[Row]) -> list[Row]:
        items[:] = _named(items, folder, earlier)  # again, since another batch may have begun
        rows[:] = [
            {"scan": str(item.scan), "image": item.targets.image.name, "status": "pending"}
            for item in items
        ]
        return with_own(earlier)

    failures, written = [], time.monotonic()
    with contextlib.ExitStack() as stack:
        stack.callback(remove_leftovers, folder)  # once the workers have ended
        run = stack.enter_context(workers.started())
        update_summary(folder, claim)
        for item in items:
            if len((image := item.targets.image).stem) > len(item.names[0]) and not image.exists():
                taken = f"{item.names[0]}.mdf"
                log.warning(
                    "%s is another scan's image, so %s becomes %s.", taken, item.scan, image.name
                )
        try:
            for done, (index, outcome) in enumerate(run(process, items), 1):
                if isinstance(outcome, Failure):
                    failures.append(outcome)
                    outcome = {"status": "failed", "image": "", "message": outcome.message}
                rows[index] |= outcome
                _announce(f"[{done}/{len(items)}] {items[index].targets.image.stem}", outcome)
                if time.monotonic() - written > SUMMARY_SECONDS:
                    update_summary(folder, with_own)
                    written = time.monotonic()
        except ClusterLost as error:
            left = sum(row["status"] == "pending" for row in rows)
            raise ClusterLost(
                f"{error}. Scans still to do: {left} of {len(rows)}, as {summary} lists; "
                "the same command resumes the batch"
            ) from None
        finally:
            update_summary(folder, with_own)
    verdicts = Counter(row.get("verdict") for row in rows)
    if counts := [f"{verdicts[level]} {level}" for level in LEVELS if verdicts[level]]:
        log.info("Verdicts: %s.", ", ".join(counts))
    return failures


def _announce(name: str, row: dict[str, Any]) -> None:
    """Log a scan's outcome. A skipped scan repeats its verdict, but not its other warnings."""
    line, remarks = f"{name} {row['status']}", "" if row["status"] == "skipped" else row["message"]
    if row.get("verdict", "good") != "good":
        line += f", {row['verdict']}"
        advice = f"{row['reason']} {row['remedy']}".strip()
        remarks = f"{advice} {remarks.replace(advice, '').strip()}".strip()
    if remarks:
        log.warning("%s: %s", line, remarks)
    else:
        log.info("%s", line)


def process(item: Item, context: Context) -> dict[str, Any]:
    """Reconstruct one scan unless that is done already. Returns its cells of the summary."""
    status = "skipped"
    if item.force or not _is_finished(item):
        targets = _with_derived_files(item, context)
        reconstruct.run(item.scan, item.background, targets, item.config, context, item.command)
        status = "done"
    with open_file(item.targets.image) as file:
        cells = image_cells(image_file.read_image(file))
        provenance = Provenance.read(file, image_file.PROVENANCE)
    return cells | {
        "status": status,
        "seconds": round(provenance.seconds, 2),
        "message": " ".join(provenance.warnings),
    }


def _with_derived_files(item: Item, context: Context) -> reconstruct.ImageTargets:
    """Add the existing report and exports to the targets, so that none shows the old image."""
    targets, picture = item.targets, item.targets.picture(item.config)
    found, usual = files_with_stem(targets.image), usual_picture(targets.image)
    own = [path for path in found if is_made_from(path, targets.image)]
    if picture and picture != usual:
        context.warn(f"{usual.name} is another file and is kept, so the picture is {picture.name}.")
    for path in found:
        if path not in (usual, *own) and os.path.exists(targets.image):
            context.warn(
                f"{path.name} is no unedited export of the whole image, so it is not made again "
                "and may show the earlier one."
            )
    pages = [path for path in own if path.suffix == ".html"]
    exports = tuple(path for path in own if path not in (usual, *pages))
    return replace(targets, report=targets.report or next(iter(pages), None), exports=exports)


def _is_finished(item: Item) -> bool:
    """Whether the outputs exist and were made by this code from the same inputs and parameters."""
    if not all(map(os.path.isfile, item.targets.paths(item.config))):
        return False
    try:
        with open_file(item.targets.image) as file:
            stored, requested = (
                Provenance.read(file, image_file.PROVENANCE),
                read_json(file, image_file.REQUESTED),
            )
        current = Provenance().then("", input_files(item.config, item.scan, item.background))
    except InputError:
        return False
    return (
        stored.code == current.code
        and list(stored.inputs.values()) == list(current.inputs.values())
        and _without_folders(requested, item) == _without_folders(item.config.values(), item)
    )


def _without_folders(parameters: dict[str, Any], item: Item) -> str:
    """Serialise parameters with bare file names, so that a moved study still counts as finished."""
    names = {
        key: [PureWindowsPath(str(file)).name for file in np.ravel(parameters.get(key, ""))]
        for key in item.config.files()
    }
    return json.dumps(parameters | names)
