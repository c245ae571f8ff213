"""Reading the YAML file that describes a tracer. docs/tracers.md has its format."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mpirecon.arrays import Array
from mpirecon.config.model import KEYS
from mpirecon.config.quantities import DIAMETER
from mpirecon.config.values import (
    Number,
    Parser,
    Several,
    Text,
    Words,
    refusing,
    unknown_key,
    whole,
)
from mpirecon.config.yaml_text import Table, read_yaml
from mpirecon.data.tracer_calibration import TracerCalibration
from mpirecon.errors import InputError
from mpirecon.physics.particles import Material, Species, Tracer
from mpirecon.physics.scanner import Scanner
from mpirecon.physics.sequence import AXIS_NAMES

FORMAT_VERSION = 3
MAX_SPECIES = 120  # in a file, since each costs a table of spectra

_SPECIES: dict[str, Parser] = {
    "share": Number(1e-12, 1e6),
    "diameter": DIAMETER,
    "spread": Number(0, 0.5),
    "relaxation": Words(("debye", "brown", "neel", "field-dependent")),
    "tau": Number(0, 1e-2, "s"),
    "anisotropy": Number(0, 1e6, "J/m^3"),
    "exponent": Number(0, 4),
    "easy_axis": Several(Number(-1e3, 1e3), 3, 3),
    "alignment": Number(0, 100),
    "relaxation_field": Number(1e-5, 1, "T"),
}
_GAINS = [f"gain_{axis}" for axis in AXIS_NAMES]
_MATRIX = Several(Number(-2, 2), 9, 9)
_SECTIONS: dict[str, dict[str, Parser]] = {
    "material": {name: KEYS[f"particles.{name}"] for name in vars(Material())},
    "chain": {
        "delay": Number(-1e-3, 1e-3, "s"),
        "phase": Number(-7, 7, "rad"),
        **dict.fromkeys(_GAINS, Number(-1e30, 1e30, nonzero=True)),
        "coupling": _MATRIX,
    },
    "fields": {
        "shear": _MATRIX,
        "origin": Several(Number(-0.1, 0.1, "m"), 3, 3),
        "drive_gain": Several(Number(0.2, 5), 3, 3),
        "drive_phase": Several(Number(-7, 7, "rad"), 3, 3),
    },
    "scanner": {"name": Text(), "drive_frequencies": Several(Number(1, 1e9, "Hz"), 30)},
    "fit": {
        "misfit": Number(0, 1e12),
        "unexplained": Number(0, 1),
        "static_field": Number(0, 1, "T"),
        "thickness": Several(Number(0, 0.05, "m"), 3, 3),
    },
}
_TOP_LEVEL: dict[str, Parser] = {"name": Text(), "iron_factor": Number(1e-40, 1e40)}


@dataclass(frozen=True)
class StoredArrays:
    """A calibration's large arrays, and their `location` in the text.

    They are `encoded` in the text itself. Format 2 has a `file` and its `checksum` instead.
    """

    location: str
    encoded: str = ""
    file: str = ""
    checksum: str = ""


def read_tracer_text(path: Path) -> tuple[TracerCalibration, StoredArrays | None]:
    """Read a tracer file's YAML, and return its arrays without opening them."""
    content = _content(path)
    others = (*_SECTIONS, "format", "arrays", "kinds", "preprocess")
    top, where = _values(content, _TOP_LEVEL, str(path), others), content.locations
    material, chain, fields, scanner, fit = (
        _values(content.get(name) or Table(), parsers, where.get(name, ""))
        for name, parsers in _SECTIONS.items()
    )
    shear, arrays = _matrix(fields.pop("shear", None), where.get("fields", "")), None
    if stored := content.get("arrays"):
        link = {"file": Text(), "checksum": Text()}
        parts = (
            {"encoded": stored}
            if isinstance(stored, str)
            else _values(stored, link, where["arrays"])
        )
        arrays = StoredArrays(where["arrays"], **parts)
    calibration = TracerCalibration(
        top.get("name", path.stem),
        Tracer(_read_species(content), Material(**material)),
        chain.get("delay"),
        chain.get("phase"),
        {axis: chain[key] for axis, key in enumerate(_GAINS) if key in chain},
        scanner.get("name", ""),
        scanner.get("drive_frequencies", ()),
        iron_factor=top.get("iron_factor"),
        coupling=_matrix(chain.get("coupling"), where.get("chain", "")),
        fields=Scanner(shear, **{name: np.array(values) for name, values in fields.items()}),
        thickness=np.array(fit.pop("thickness", np.zeros(3))),
        **fit,
    )
    return calibration, arrays


def _matrix(values: Any, location: str) -> Array:
    """Reshape nine numbers to a matrix (3, 3), which must be near the identity."""
    matrix = np.eye(3) if values is None else np.reshape(values, (3, 3))
    if np.linalg.norm(matrix - np.eye(3), 2) > 0.9:
        raise InputError(
            f"{location}: the nine numbers are far from the unit matrix; check their order"
        )
    return matrix


def top_keys(path: Path) -> set[str]:
    """Return a YAML file's top-level keys up to any dot, or none if it cannot be read."""
    try:
        content = read_yaml(path) if path.is_file() else None
    except InputError:
        return set()
    return {key.partition(".")[0] for key in content} if isinstance(content, Table) else set()


def is_tracer_file(path: Path) -> bool:
    return "kinds" in top_keys(path)


def read_tracer_settings(path: Path) -> Table:
    """Read a tracer file's `preprocess` section, as a parameter file would hold it."""
    return _content(path).part(["preprocess"])


def _content(path: Path) -> Table:
    if path.suffix.lower() == ".mdf":
        raise InputError(
            f"{path}: a tracer file is needed here; make one from this scan with 'mpirecon "
            "calibrate', or give a calibration with --system-matrix"
        )
    if path.suffix.lower() == ".png":
        raise InputError(f"{path}: this is a picture; give the .yaml file that 'calibrate' wrote")
    content = read_yaml(path)
    if content is None:
        raise InputError(f"{path}: is empty; 'mpirecon calibrate' writes a tracer file")
    if not isinstance(content, Table) or "kinds" not in content:
        raise InputError(
            f"{path}: not a tracer file, since it lists no 'kinds'; 'mpirecon calibrate' writes "
            "one, and a parameter file goes with -c"
        )
    version = _parsed(content, "format", whole(1, 10**6)) if "format" in content else 1
    if version > FORMAT_VERSION:
        where = content.locations["format"]
        raise InputError(f"{where}: format {version} is from a later release; upgrade mpirecon")
    if version > 2 and not content.get("arrays"):
        raise InputError(
            f"{path}: the 'arrays' at its end are missing; copy the whole file again, or leave "
            "out 'format' if you wrote it by hand"
        )
    return content


def _read_species(content: Table) -> tuple[Species, ...]:
    """Read the list `kinds`, expand size spreads, and normalise the shares to a sum of 1."""
    listed, location, mixture = content["kinds"], content.locations["kinds"], list[Species]()
    if not isinstance(listed, list) or not 0 < len(listed) <= MAX_SPECIES:
        raise InputError(f"{location}: list 1 to {MAX_SPECIES} kinds, each as '- diameter: 20 nm'")
    for entry in listed:
        values = _values(entry, _SPECIES, location)
        where = next(iter(entry.locations.values()), location)
        if "diameter" not in values:
            raise InputError(f"{where}: this kind has no diameter; give one, such as 20 nm")
        spread = values.pop("spread", 0)
        if problem := _contradiction(species := Species(**values)):
            raise InputError(f"{where}: {problem}")
        mixture += species.spread(spread)
    total = math.fsum(species.share for species in mixture)
    return tuple(replace(species, share=species.share / total) for species in mixture)


def _contradiction(species: Species) -> str:
    """Describe a conflict between the keys of a species, or return ""."""
    if species.relaxation == "brown" and (species.anisotropy or not species.tau):
        return "a brown kind needs a tau and has no anisotropy; correct that, or choose debye"
    if species.relaxation == "neel" and species.tau:
        return "the time of a neel kind follows from its anisotropy; remove tau"
    if (species.relaxation == "field-dependent") != bool(species.relaxation_field):
        return (
            "relaxation_field and 'relaxation: field-dependent' go together; give both or neither"
        )
    if species.alignment is not None and (
        species.relaxation != "neel" or species.easy_axis or species.exponent
    ):
        return "an alignment needs 'relaxation: neel', and no easy_axis or exponent; correct that"
    if species.easy_axis is not None and (species.exponent or not any(species.easy_axis)):
        return "an immobilised kind needs an easy_axis other than 0, and no exponent; correct that"
    return ""


def _values(
    table: Any, parsers: Mapping[str, Parser], location: str, others: tuple[str, ...] = ()
) -> dict[str, Any]:
    known = [*parsers, *others]
    if not isinstance(table, Table):
        raise InputError(f"{location}: expected keys below it, indented, such as '{known[0]}:'")
    for key in table.keys() - set(known):
        raise unknown_key(key, known, table.locations[key])
    return {key: _parsed(table, key, parsers[key]) for key in table if key in parsers}


def _parsed(table: Table, key: str, parser: Parser) -> Any:
    with refusing(f"{table.locations[key]}: {key}"):
        return parser(table[key])
