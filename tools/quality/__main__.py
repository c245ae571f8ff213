"""Image quality on simulated scans: python -m tools.quality [SECTION ...]

Prints the tables of docs/quality.md. Scans, calibrations and images are kept, so sections share
them and a run that was stopped goes on where it was.
"""

import argparse
import sys
from pathlib import Path

from mpirecon.figures import render
from mpirecon.version import code_checksum
from tools.docs import DOCS, replace_block
from tools.paper.common import run_tool
from tools.quality import faint, ideal, random_scanners, robustness
from tools.quality.picture import picture
from tools.quality.random_scanners import Study
from tools.quality.scans import PHANTOMS, Scans

FIRST_REPORTED_SEED = 2000  # lower seeds are for tuning, and their figures are never published
RANDOM = {
    "faint": faint.planes,
    "faint-volumes": faint.volumes,
    "calibrations": random_scanners.calibrations,
    "paper": random_scanners.against_paper,
    "places": random_scanners.places,
    "objects": random_scanners.objects,
    "verdicts": random_scanners.verdicts,
    "amounts": random_scanners.amounts,
}
IDEAL = {
    "ideal": ideal.methods,
    "diameters": ideal.diameters,
    "denoisers": ideal.denoisers,
    "linearity": ideal.linearity,
}
SECTIONS = (*RANDOM, "robustness", *IDEAL)
TRANSFER_FUNCTIONS = {"both": (True, False), "stated": (True,), "deleted": (False,)}


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("sections", nargs="*", metavar="SECTION", help=f"of {', '.join(SECTIONS)}")
    add("--scanners", type=int, default=5, help="five in a row have a tracer of each family")
    add("--phantoms", type=int, default=3, choices=(1, 2, 3), help="for each scanner")
    add("--transfer-function", default="both", choices=TRANSFER_FUNCTIONS)
    add("--scans", type=int, default=200, help="of the section robustness")
    add("--first-seed", type=int, default=FIRST_REPORTED_SEED, help="tune on lower ones only")
    add("--workers", type=int, default=1, help="scanners or scans at a time")
    add("--folder", type=Path, help="for the runs; by default a new one for each state of the code")
    add("--write", action="store_true", help="put the tables and the picture into docs/")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"there is no section {min(unknown)}; choose from {', '.join(SECTIONS)}")
    if min(options.scanners, options.scans, options.workers) < 1:
        parser.error("--scanners, --scans and --workers must be at least 1")
    if options.write and options.first_seed < FIRST_REPORTED_SEED:
        parser.error(f"--write needs seeds from {FIRST_REPORTED_SEED}, on which nothing was tuned")
    return options


def main() -> None:
    options = parse_options()
    crashes: list[str] = []
    root = (options.folder or DOCS.parent / "build" / "quality" / code_checksum()[:12]).resolve()
    study = Study(
        root,
        range(options.first_seed, options.first_seed + options.scanners),
        PHANTOMS[: options.phantoms],
        TRANSFER_FUNCTIONS[options.transfer_function],
        options.workers,
    )
    for name in options.sections or SECTIONS:
        if name in RANDOM:
            table = RANDOM[name](study)
        elif name in IDEAL:
            (root / "ideal").mkdir(parents=True, exist_ok=True)
            table = IDEAL[name](Scans(root / "ideal"))
        else:
            seeds = range(options.first_seed, options.first_seed + options.scans)
            table, crashes = robustness.table(study, seeds)
        print(table, end="\n\n", flush=True)
        if name == "calibrations":
            folder = DOCS if options.write else root
            (folder / "phantoms.png").write_bytes(render.to_bytes(picture(study)))
        if options.write:
            replace_block("quality.md", name, table)
    if crashes:
        sys.exit("\n".join(crashes))


if __name__ == "__main__":
    run_tool(main)
