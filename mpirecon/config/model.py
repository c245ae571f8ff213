"""The complete set of parameters, with the location at which each was set."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from mpirecon.config.preprocess import Preprocess
from mpirecon.config.reconstruction import (
    Adapt,
    Core,
    Deconvolve,
    GridSection,
    Output,
    Particles,
)
from mpirecon.config.scanner import ScannerSection
from mpirecon.config.simulation import Simulate
from mpirecon.config.values import FileName, Parser


@dataclass(frozen=True)
class Config:
    """The parameters by section.

    `locations` says where each key that is not a default was set, and `sources` lists those files.
    """

    particles: Particles
    scanner: ScannerSection
    grid: GridSection
    preprocess: Preprocess
    adapt: Adapt
    core: Core
    deconvolve: Deconvolve
    output: Output
    simulate: Simulate
    locations: Mapping[str, str] = field(default_factory=dict, compare=False)
    sources: tuple[Path, ...] = field(default=(), compare=False)

    @property
    def calibration_files(self) -> tuple[str, ...]:
        """The files from `calibrate`, for tracers or for the scanner alone."""
        return (*(self.particles.tracer or ()), *filter(None, [self.scanner.calibration]))

    def values(self, *sections: str) -> dict[str, Any]:
        """Return the values of `sections` by `section.key`; by default, of all but `simulate`."""
        names = sections or [name for name in SECTIONS if name != "simulate"]
        return {
            f"{name}.{key}": value
            for name in names
            for key, value in vars(getattr(self, name)).items()
        }

    def changed(self, section: str, **values: Any) -> "Config":
        """Return a copy with other values, which are not checked, in one section."""
        return replace(self, **{section: replace(getattr(self, section), **values)})

    def files(self, *sections: str) -> dict[str, tuple[str, ...]]:
        """Return the file names in `sections`, by the `section.key` that gives them."""
        listed = {
            key: value if isinstance(value, tuple) else (value,)
            for key, value in self.values(*sections).items()
        }
        return {
            key: files
            for key, items in listed.items()
            if (files := tuple(item for item in items if type(item) is FileName))
        }


SECTIONS: dict[str, Any] = {item.name: item.type for item in fields(Config) if item.compare}
KEYS: dict[str, Parser] = {
    f"{name}.{item.name}": item.metadata["parser"]
    for name, section in SECTIONS.items()
    for item in fields(section)
}
"""Each parameter's parser, by `section.key`."""
MODEL_KEYS = ("particles.tracer", "particles.system_matrix", "scanner.calibration")
"""The parameters that name a calibration, which then supplies the model."""
