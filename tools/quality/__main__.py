"""Image quality on the project's own simulations: python -m tools.quality [--write] [TABLE ...]

Prints the tables of docs/quality.md. With --write it puts them there, and draws docs/phantoms.png.
"""

import tempfile
from pathlib import Path

from mpirecon.figures import render
from tools.docs import DOCS, chosen_tables, replace_block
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
    tables, write = chosen_tables(__doc__, TABLES)

    def publish(block: str, table: str) -> None:
        print(table, end="\n\n", flush=True)
        if write:
            replace_block("quality.md", block, table)

    with tempfile.TemporaryDirectory() as folder:
        scans = Scans(Path(folder))
        for name in tables:
            if name in IDEAL:
                publish(name, IDEAL[name](scans))
                continue
            comparisons = realistic.compare_all(scans)
            publish("tracers", realistic.scores_table(comparisons))
            publish("settings", realistic.settings_table(comparisons))
            if write:
                figure = picture(comparisons[realistic.TRACERS.index(PICTURED)])
                (DOCS / "phantoms.png").write_bytes(render.to_bytes(figure))


if __name__ == "__main__":
    run_tool(main)
