"""Imports only point down the table in docs/architecture.md."""

import ast
import re

from tests.conftest import ROOT

PACKAGE = ROOT / "mpirecon"


def documented_layers():
    """The row of each package and module, counted from the top."""
    table = (ROOT / "docs" / "architecture.md").read_text().partition("\n## ")[0]
    rows = re.findall(r"^\| (`.*?) \|", table, re.M)
    return {name: row for row, cell in enumerate(rows) for name in re.findall(r"`(\w+)", cell)}


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = [(prefix + alias.name).split(".") for alias in node.names]
            yield from (name[1] for name in names if name[0] == "mpirecon" and len(name) > 1)


def test_imports_point_down():
    layers = documented_layers()
    upward = [
        f"{path.relative_to(PACKAGE)} imports {other}"
        for path in PACKAGE.rglob("*.py")
        if not (own := path.relative_to(PACKAGE).parts[0].removesuffix(".py")).startswith("__")
        for other in imported_parts(path)
        if other != own and layers[other] <= layers[own]
    ]
    assert upward == []
    assert {path.stem for path in PACKAGE.glob("[!_]*")} == set(layers)
