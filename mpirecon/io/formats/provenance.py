"""What every output records about how it was made."""

import json
import os
import time
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import h5py

from mpirecon.context import Context
from mpirecon.errors import InputError
from mpirecon.io.formats.hdf5 import Reader
from mpirecon.io.formats.hdf5_writing import write_values
from mpirecon.io.store.checksums import sha256
from mpirecon.version import code_checksum, version

REMEDY = "run the stage that wrote this file again"


@dataclass(frozen=True)
class Provenance:
    """The commands, inputs and warnings of all steps so far, and the `seconds` of the last.

    `inputs` holds SHA-256 sums by path.
    code: the checksum of the source that ran the last step; empty in the files of release 0.2.
    """

    version: str = field(default_factory=version)
    commands: list[str] = field(default_factory=list)
    inputs: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    seconds: float = 0.0
    code: str = field(default_factory=code_checksum)

    @property
    def scan_name(self) -> str:
        """The name of the first input, or of the Bruker folder whose first file that is."""
        path = Path(next(iter(self.inputs), ""))
        return path.parent.name if path.name == "acqp" else path.name

    def then(self, command: str, inputs: Iterable[Path]) -> "Provenance":
        """Return the record with one more command and the checksums of its inputs."""
        hashes = {os.path.abspath(path): sha256(path) for path in inputs}
        return Provenance(version(), [*self.commands, command], self.inputs | hashes, self.warnings)

    def finished(self, context: Context) -> "Provenance":
        """Add the warnings and the duration of the job that `context` belongs to."""
        warnings = list(dict.fromkeys([*self.warnings, *context.warnings]))
        return replace(self, warnings=warnings, seconds=time.perf_counter() - context.started)

    def write(self, file: h5py.File, group: str) -> None:
        values = {
            "version": self.version,
            "command": "\n".join(self.commands),
            "inputs": json.dumps(self.inputs),
            "warnings": "\n".join(self.warnings),
            "seconds": self.seconds,
            "code": self.code,
        }
        write_values(file.require_group(group), values)

    @classmethod
    def read(cls, file: Reader, group: str) -> "Provenance":
        return cls(
            file.text(f"{group}/version"),
            file.text(f"{group}/command").splitlines(),
            read_json(file, f"{group}/inputs"),
            file.text(f"{group}/warnings").splitlines(),
            file.number(f"{group}/seconds", 0, 1e12),
            file.text(f"{group}/code"),
        )


@dataclass(frozen=True, eq=False)
class Record:
    """The metadata that is stored with a stage's data.

    header: MDF datasets by path. parameters: as requested, by `section.key`.
    """

    header: dict[str, Any]
    parameters: dict[str, Any]
    provenance: Provenance


def read_json(file: Reader, name: str) -> dict[str, Any]:
    try:
        content = json.loads(file.text(name))
    except (ValueError, RecursionError):
        content = None
    file.require(isinstance(content, dict), name, "is missing or damaged", REMEDY)
    return content


def check_format_version(file: Reader, name: str, newest: int) -> None:
    stored = file.count(name, 10**9)
    if stored > newest:
        raise InputError(
            f"{file.path}: has format version {stored}, newer than the {newest} that "
            f"mpirecon {version()} reads; upgrade mpirecon"
        )
