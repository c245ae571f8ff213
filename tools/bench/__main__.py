"""Speed and memory: python -m tools.bench [--write] [TABLE ...]

Prints the tables of docs/performance.md, and with --write puts each there as soon as it is
measured. Needs Linux or macOS, and 3 GB in the temporary folder.
"""

import compileall
import os
import tempfile
from pathlib import Path

import mpirecon
from tools.bench import growth, peers, scans, series
from tools.bench.workbench import Workbench
from tools.docs import chosen_tables, hardware, markdown_table, replace_block

TABLES = {
    "calibration": (scans.HEADER, scans.calibration_rows),
    "images": (scans.HEADER, scans.image_rows),
    "series": (series.HEADER, series.rows),
    "growth": (growth.HEADER, growth.rows),
    "peers": (peers.HEADER, peers.rows),
}


def main() -> None:
    tables, write = chosen_tables(__doc__, TABLES)
    compileall.compile_dir(Path(mpirecon.__file__).parent, quiet=2)  # as an installation is
    with tempfile.TemporaryDirectory() as folder:
        bench = Workbench(Path(folder))
        for name in tables:
            header, rows = TABLES[name]
            bench.measure_yardstick()
            table = markdown_table(header, rows(bench))
            machine = f"{hardware()}, load {os.getloadavg()[0]:.1f}"
            print(table := f"{table}\n\nYardstick: {bench.yardstick:.1f} s on {machine}.\n")
            if write:
                replace_block("performance.md", name, table.rstrip())


if __name__ == "__main__":
    main()
