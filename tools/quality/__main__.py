"""Image quality on the project's own simulations: python -m tools.quality [--write] [TABLE ...]

Prints the tables of docs/quality.md. With --write it puts them there, and draws docs/phantoms.png.
"""

import argparse
import tempfile
from pathlib import Path

from mpirecon.figures import render
from tools.docs import DOCS, replace_block
from tools.paper.common import run_tool
from tools.quality import ideal, realistic
from tools.quality.picture import picture
from tools.quality.scans import Scans

PICTURED = "neel"
IDEAL = {
    "ideal": ideal.methods,
    "diameters": ideal.diameters,
    "denoisers": ideal.denoisers,
    "linearity": ideal.linearity,
}
TABLES = ("tracers", *IDEAL)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"of {', '.join(TABLES)}")
    parser.add_argument("--write", action="store_true")
    options = parser.parse_args()
    if unknown := set(options.tables) - set(TABLES):
        parser.error(f"there is no table {min(unknown)}; choose from {', '.join(TABLES)}")

    def publish(block: str, table: str) -> None:
        print(table, end="\n\n", flush=True)
        if options.write:
            replace_block("quality.md", block, table)

    with tempfile.TemporaryDirectory() as folder:
        scans = Scans(Path(folder))
        for name in options.tables or TABLES:
            if name in IDEAL:
                publish(name, IDEAL[name](scans))
                continue
            comparisons = realistic.compare_all(scans)
            publish("tracers", realistic.scores_table(comparisons))
            publish("settings", realistic.settings_table(comparisons))
            if options.write:
                figure = picture(comparisons[realistic.TRACERS.index(PICTURED)])
                (DOCS / "phantoms.png").write_bytes(render.to_bytes(figure))


if __name__ == "__main__":
    run_tool(main)
