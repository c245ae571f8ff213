"""Speed and memory: python -m tools.bench [--write] [TABLE ...]

Prints the tables of docs/performance.md, and with --write puts them there. Needs Linux or macOS,
and 2 GB in the temporary folder.
"""

import argparse
import os
import tempfile
from pathlib import Path

from tools.bench import commands, peers
from tools.bench.workbench import Workbench
from tools.docs import hardware, markdown_table, replace_block

TABLES = {"bench": commands, "peers": peers}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"of {', '.join(TABLES)}")
    parser.add_argument("--write", action="store_true")
    options = parser.parse_args()
    if unknown := set(options.tables) - set(TABLES):
        parser.error(f"there is no table {min(unknown)}; choose from {', '.join(TABLES)}")
    for block in options.tables or TABLES:
        part = TABLES[block]
        with tempfile.TemporaryDirectory() as folder:
            table = markdown_table(part.HEADER, part.rows(Workbench(Path(folder))))
        load = f"with a load average of {os.getloadavg()[1]:.1f}"
        print(table := f"{table}\n\nMeasured on {hardware()}, {load}.", end="\n\n")
        if options.write:
            replace_block("performance.md", block, table)


if __name__ == "__main__":
    main()
