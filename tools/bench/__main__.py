"""Speed and memory: python -m tools.bench [--write] [TABLE ...]

Prints the tables of docs/performance.md, and with --write puts them there. Needs Linux or macOS,
and 2 GB in the temporary folder.
"""

import os
import tempfile
from pathlib import Path

from tools.bench import commands, growth, peers
from tools.bench.workbench import Workbench
from tools.docs import chosen_tables, hardware, markdown_table, replace_block

TABLES = {"bench": commands, "peers": peers, "growth": growth}


def main() -> None:
    tables, write = chosen_tables(__doc__, TABLES)
    for block in tables:
        part = TABLES[block]
        with tempfile.TemporaryDirectory() as folder:
            table = markdown_table(part.HEADER, part.rows(Workbench(Path(folder))))
        load = f"with a load average of {os.getloadavg()[1]:.1f}"
        print(table := f"{table}\n\nMeasured on {hardware()}, {load}.", end="\n\n")
        if write:
            replace_block("performance.md", block, table)


if __name__ == "__main__":
    main()
