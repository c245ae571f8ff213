"""Stamps a wheel or a source distribution with what git says, since neither holds the history."""

import runpy
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class StampVersion(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._folder = tempfile.TemporaryDirectory()
        if version != "editable":
            module = runpy.run_path(str(Path(self.root, "mpirecon", "version.py")))
            stamp = Path(self._folder.name, module["STAMP"])
            stamp.write_text(module["description"]() + "\n", "ascii")
            build_data["force_include"][str(stamp)] = f"mpirecon/{stamp.name}"

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._folder.cleanup()
