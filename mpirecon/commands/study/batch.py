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
from mpirecon.commands.measure import Request
from mpirecon.commands.study.batch_regions import region_rows
from mpirecon.commands.study.cluster import ClusterLost
from mpirecon.commands.study.image_names import ImageNames
from mpirecon.commands.study.scan_list import Entry
from mpirecon.commands.study.summary import NOTES, REGIONS, SUMMARY, Row, merged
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
    """One scan's work. names: that its image may have, the best first. notes: the user's cells."""

    scan: Path
    background: Path | None
    targets: reconstruct.ImageTargets
    config: Config
    command: str
    force: bool
    names: list[str]
    notes: Row
    request: Request | None


def plan(
    entries: dict[str, Entry],
    folder: Path,
    from_file: Layer,
    assigned: Layer,
    reports: bool,
    force: bool,
    command: str,
    request: Request | None = None,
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
        items.append(
            Item(
                entry.scan,
                entry.background,
                targets,
                config,
                command,
                force,
                names,
                entry.notes,
                request,
            )
        )
    items = _named(items, folder, SUMMARY.read(folder))
    inputs = {
        path
        for item in items
        for path in (
            *input_files(item.config, item.scan, item.background),
            *item.config.sources,
            *(request.given.files if request else ()),
        )
    }
    # Checks that no scan's output is another's input, or a file of the user's.
    tables = {folder / table.name: table.kind for table in [SUMMARY, *[REGIONS] * bool(request)]}
    Outputs(
        [*tables, *(path for item in items for path in item.targets.paths(item.config))],
        inputs,
        tables | {path: kind for item in items for path, kind in item.targets.unnamed().items()},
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


class _Tables:
    """This batch's rows in the folder's tables. Making it reserves the names of its images."""

    def __init__(self, items: list[Item], folder: Path) -> None:
        self.items, self._folder = items, folder
        self._measured: dict[str, list[Row]] = {}  # by image, since the last `write`
        SUMMARY.update(folder, self._claim)

    def _claim(self, earlier: list[Row]) -> list[Row]:
        self.items = _named(self.items, self._folder, earlier)  # another batch may have begun
        self._images = [item.targets.image.name for item in self.items]
        self.rows: list[Row] = [
            {"scan": str(item.scan), "image": image, "status": "pending", NOTES: item.notes}
            for item, image in zip(self.items, self._images, strict=True)
        ]
        return merged(self._folder, earlier, self.rows, self._images)

    def enter(self, index: int, cells: Row) -> None:
        """An image that is made again loses its earlier regions, even if none are measured."""
        regions, notes = cells.get("regions", []), {NOTES: self.items[index].notes}
        self.rows[index] |= {key: cell for key, cell in cells.items() if key != "regions"}
        if regions or cells["status"] == "done":
            self._measured[self._images[index]] = [row | notes for row in regions]

    def write(self) -> None:
        folder, images = self._folder, [*self._measured]
        SUMMARY.update(folder, lambda earlier: merged(folder, earlier, self.rows, self._images))
        rows = [row for each in self._measured.values() for row in each]
        if rows or (images and REGIONS.read(folder)):
            REGIONS.update(folder, lambda earlier: merged(folder, earlier, rows, images))
        self._measured.clear()


def run_batch(items: list[Item], folder: Path, workers: Workers) -> list[Failure]:
    summary, folder = folder / SUMMARY.name, Path(os.path.abspath(folder))
    failures, written = [], time.monotonic()
    with contextlib.ExitStack() as stack:
        stack.callback(remove_leftovers, folder)  # once the workers have ended
        run = stack.enter_context(workers.started())
        tables = _Tables(items, folder)
        items, rows = tables.items, tables.rows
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
                elif problem := outcome.get("regions", [{}])[0].get("error"):
                    failures.append(Failure(problem, bad_input=True))
                    outcome["message"] = f"{outcome['message']} Not measured: {problem}".strip()
                tables.enter(index, outcome)
                _announce(f"[{done}/{len(items)}] {items[index].targets.image.stem}", outcome)
                if time.monotonic() - written > SUMMARY_SECONDS:
                    tables.write()
                    written = time.monotonic()
        except ClusterLost as error:
            left = sum(row["status"] == "pending" for row in rows)
            raise ClusterLost(
                f"{error}. Scans still to do: {left} of {len(rows)}, as {summary} lists; "
                "the same command resumes the batch"
            ) from None
        finally:
            tables.write()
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
    for region in row.get("regions", ())[:1]:
        remarks = row["message"] if "error" in region else f"{remarks} {region['message']}".strip()
    if remarks:
        log.warning("%s: %s", line, remarks)
    else:
        log.info("%s", line)


def process(item: Item, context: Context) -> dict[str, Any]:
    """Reconstruct one scan unless that is done already. Returns its cells, and its "regions"."""
    status = "skipped"
    if item.force or not _is_finished(item):
        targets = _with_derived_files(item, context)
        reconstruct.run(item.scan, item.background, targets, item.config, context, item.command)
        status = "done"
    with open_file(item.targets.image) as file:
        cells = image_cells(image_file.read_image(file))
        provenance = Provenance.read(file, image_file.PROVENANCE)
    if item.request:
        cells["regions"] = region_rows(item.request, item.scan, item.targets.image, context)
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
                f"{path.name} was edited or shows only part of the image, so it was not updated "
                "and may show the earlier image."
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
