"""Building a validated Config from parameter files and `--set`."""

import itertools
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mpirecon.config.model import KEYS, MODEL_KEYS, SECTIONS, Config
from mpirecon.config.tracer_file import read_tracer_settings
from mpirecon.config.values import FileName, refusing, shown, unknown_key
from mpirecon.config.yaml_text import Table, parse_yaml, read_yaml
from mpirecon.context import log
from mpirecon.errors import InputError
from mpirecon.text import file_name

SCALE_TOLERANCE = 0.1  # relative; two calibrations of one scanner only estimate its gradient


class Setting(NamedTuple):
    """A raw value, its location such as "a.yaml, line 3", and its parameter file if it has one."""

    value: Any
    location: str
    file: Path | None = None


Layer = dict[str, Setting]
"""By `section.key`."""


def stock_configs() -> dict[str, Path]:
    """Map the stock configs' names to their files, in a wheel or in a checkout."""
    package = Path(__file__).parents[1]
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def file_layer(*paths: str | os.PathLike[str] | None) -> Layer:
    """Read parameter files, or stock configs by their bare names. Later ones win."""
    return {
        key: setting
        for path in paths
        if path is not None
        for key, setting in _read_layer(path).items()
    }


def _read_layer(path: str | os.PathLike[str]) -> Layer:
    file, stock = Path(path), stock_configs()
    if not os.path.isfile(file) and str(path) in stock:
        file = stock[str(path)]
    elif not os.path.exists(file):
        raise InputError(f"{path}: no such file; the stock configs are {', '.join(stock)}")
    content = read_yaml(file)
    if content is None:
        log.warning("%s sets nothing, so the defaults apply.", file)
        return {}
    if isinstance(content, Table) and "scans" in content:
        raise InputError(f"{file}: this is a manifest; give it to 'mpirecon batch', without -c")
    if isinstance(content, Table) and "kinds" in content:
        raise InputError(f"{file}: this is a tracer file; give it with --tracer, not with -c")
    return mapping_layer(content, f"{file}, line 1", file)


def mapping_layer(content: Any, location: str, file: Path | None = None) -> Layer:
    """Flatten a mapping that is nested by section or has dotted keys into settings."""
    if not isinstance(content, Mapping):
        raise InputError(
            f"{location}: expected sections, such as 'adapt:' with '  tau: 2 us' below it"
        )
    layer: Layer = {}
    for key, value, where in _flatten(content, "", location):
        if key in KEYS and isinstance(value, str) and not value:
            raise InputError(f"{where}: {key} has no value; give one, or remove it for the default")
        if key in layer:
            raise InputError(f"{where}: {key} is also set at {layer[key].location}; keep one")
        layer[check_key(key, where)] = Setting(value, where, file)
    return layer


def assignment_layer(assignments: Iterable[str]) -> Layer:
    """Parse `section.key=value` strings into settings. The last value of a key wins."""
    layer = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals:
            raise InputError(f"--set {shown(assignment)}: write it as section.key=value")
        is_yaml = text.startswith(("[", '"', "'"))
        value = parse_yaml(text, f"--set {key}", numbered=False) if is_yaml else text
        layer[check_key(key, "--set")] = Setting([] if value is None else value, "--set")
    return layer


def check_key(key: str, location: str) -> str:
    """Return `key` if it is a parameter, or else raise an error that suggests the nearest."""
    if key in KEYS:
        return key
    if key in SECTIONS:
        raise InputError(f"{location}: {key} is a section; put its keys below it, indented")
    section, _, name = key.lower().rpartition(".")
    same_name = [known for known in KEYS if known.partition(".")[2] == name]
    raise unknown_key(key, same_name or (KEYS if section else [*KEYS, *SECTIONS]), location)


def build_config(*layers: Layer) -> Config:
    """Override the defaults by the tracer files' settings, and then by each layer in turn."""
    config = _layered(layers)
    implied = [
        mapping_layer(read_tracer_settings(Path(name)), name, Path(name))
        for name in reversed(config.calibration_files)
    ]
    _check_agreement(implied, config)
    return _layered((*implied, *layers)) if any(implied) else config


def _check_agreement(tracers: list[Layer], config: Config) -> None:
    """Refuse tracer files that correct the scanner differently, unless `config` decides."""
    for first, second in itertools.combinations(tracers, 2):
        for key in sorted(first.keys() & second.keys() - config.locations.keys()):
            ours, theirs = (_layered(({key: each[key]},)).values()[key] for each in (first, second))
            is_scale = key == "preprocess.gradient_scale" and len(ours) == len(theirs)
            if ours != theirs and not (is_scale and np.allclose(ours, theirs, SCALE_TOLERANCE)):
                raise InputError(
                    f"{first[key].location}: {key} differs from that in {second[key].location}, "
                    "although the scanner is the same; calibrate again with the right --place, "
                    f"or set {key} yourself"
                )


def _layered(layers: tuple[Layer, ...]) -> Config:
    """Merge the layers, parse their values, and check the combination."""
    settings = {key: setting for layer in layers for key, setting in layer.items()}
    given: dict[str, dict[str, Any]] = {name: {} for name in SECTIONS}
    for key, setting in settings.items():
        section, _, name = key.partition(".")
        with refusing(f"{setting.location}: {key}"):
            given[section][name] = _resolve(KEYS[key](setting.value), setting.file)
    sections = {name: section(**given[name]) for name, section in SECTIONS.items()}
    locations = {key: setting.location for key, setting in settings.items()}
    sources = {setting.file for layer in layers for setting in layer.values() if setting.file}
    config = Config(**sections, locations=locations, sources=tuple(sources))
    _check_contradictions(config)
    return config


def _flatten(
    content: Mapping[Any, Any], prefix: str, location: str
) -> Iterator[tuple[str, Any, str]]:
    for name, value in content.items():
        where = content.locations[name] if isinstance(content, Table) else location
        key = f"{prefix}{name}"
        if isinstance(value, Mapping) and key not in KEYS:
            yield from _flatten(value, key + ".", where)
        elif not (key in SECTIONS and str(value) in ("", "null", "~", "None")):
            yield key, value, where


def _resolve(value: Any, file: Path | None) -> Any:
    """Make file names absolute: beside their parameter file, or else in the working folder."""
    if isinstance(value, tuple):
        return tuple(_resolve(item, file) for item in value)
    if not isinstance(value, FileName):
        return value
    path = os.path.expanduser(file_name(value))
    if file is not None and (os.path.exists(file.parent / path) or not os.path.exists(path)):
        path = str(file.parent / path)
    return FileName(os.path.abspath(path))


def _check_contradictions(config: Config) -> None:
    preprocess, beta = config.preprocess, config.deconvolve.beta

    def refuse(key: str, problem: str) -> InputError:
        return InputError(f"{config.locations[key]}: {key}: {problem}")

    for key in MODEL_KEYS:
        if config.values()[key] and config.deconvolve.data_term != "signal":
            raise refuse(
                key,
                f"deconvolve.data_term {config.deconvolve.data_term} keeps the paper's model; "
                "set that to signal, or leave this file out",
            )
    if config.particles.tracer and config.particles.system_matrix:
        raise InputError(
            "a tracer file (--tracer, particles.tracer) and a system matrix (--system-matrix, "
            "particles.system_matrix) are both given; keep one of them"
        )
    if config.scanner.calibration and (config.particles.tracer or config.particles.system_matrix):
        other = "a tracer file" if config.particles.tracer else "a system matrix"
        raise InputError(
            f"--scanner (scanner.calibration) leaves the tracer to be estimated, but {other} is "
            "given too, which holds its own scanner; keep one of them"
        )
    if config.deconvolve.solver == "kaczmarz" and config.deconvolve.data_term != "signal":
        raise refuse("deconvolve.solver", "kaczmarz needs deconvolve.data_term: signal; set that")
    if preprocess.frames != "all" and preprocess.frames[0] > preprocess.frames[1]:
        raise refuse("preprocess.frames", "the first frame is after the last; swap them")
    for name in ("channels", "flip_axes", "patches"):
        items = getattr(preprocess, name)
        if isinstance(items, tuple) and len(set(items)) < len(items):
            raise refuse(f"preprocess.{name}", "an entry is listed twice; keep one")
    if isinstance(preprocess.channels, tuple) and sorted(preprocess.channels) != [
        *preprocess.channels
    ]:
        raise refuse("preprocess.channels", "list them in the order x, y, z, as other lists are")
    if beta != "auto" and config.deconvolve.data_term != "kernels":
        raise refuse(
            "deconvolve.beta", "it needs deconvolve.data_term: kernels; set that or remove it"
        )
    if beta != "auto" and not any(map(any, beta)):
        raise refuse("deconvolve.beta", "every weight is 0; keep at least one entry")
