"""The generated parts of the manual. `make docs` rewrites docs/parameters.md."""

import argparse
import os
import platform
import re
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

from tools.parameter_page import manual_page

DOCS = Path(__file__).parents[1] / "docs"


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def chosen_tables(description: str | None, names: Collection[str]) -> tuple[list[str], bool]:
    """From a tool's command line: the tables to measure, and whether to put them into the docs."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"of {', '.join(names)}")
    parser.add_argument("--write", action="store_true")
    options = parser.parse_args()
    if unknown := set(options.tables) - set(names):
        parser.error(f"there is no table {min(unknown)}; choose from {', '.join(names)}")
    return options.tables or list(names), options.write


def replace_block(page: str, name: str, text: str) -> None:
    """Put `text` between the comments <!-- name --> and <!-- end --> of a page."""
    path = DOCS / page
    pattern = rf"(<!-- {name} -->\n).*?(<!-- end -->)"
    content, count = re.subn(
        pattern, lambda found: f"{found[1]}{text}\n{found[2]}", path.read_text("utf-8"), flags=re.S
    )
    if count != 1:
        raise SystemExit(f"{path} has no block named {name}")
    path.write_text(content, "utf-8")


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return (
        f"{os.cpu_count()} cores of {found[1] if found else platform.machine()}, Python "
        f"{platform.python_version()}"
    )


if __name__ == "__main__":
    (DOCS / "parameters.md").write_text(manual_page(), "utf-8")
