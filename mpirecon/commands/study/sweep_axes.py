"""The values of a sweep, from `--vary`."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from mpirecon.config.commas import naming_commas
from mpirecon.config.loading import check_key
from mpirecon.config.model import KEYS
from mpirecon.config.quantities import TAU
from mpirecon.config.values import refusing, shown
from mpirecon.config.yaml_text import parse_yaml
from mpirecon.errors import InputError

Axes = dict[str, list[Any]]
"""The values of each varied `section.key`, as given."""
TAU_KEYS = ("adapt.tau_x", "adapt.tau_y", "adapt.tau_z")
"""One channel's entry of `adapt.tau` each. They exist only for --vary."""
_RANGE = re.compile(r"([^:]+):([^:]+):\s*(\d{1,6})\s*(:\s*log)?")


def parse_axes(specifications: Sequence[str]) -> Axes:
    """Parse `key=a,b,c`, `key=[[1,2],[3,4]]`, `key=first:last:count` or `...:count:log`."""
    axes: Axes = {}
    for specification in specifications:
        key, equals, text = (part.strip() for part in specification.partition("="))
        if not equals or not text:
            raise InputError(f"--vary {shown(specification)}: write it as section.key=values")
        if key not in TAU_KEYS and check_key(key, "--vary").startswith("simulate."):
            raise InputError(f"--vary {key}: a sweep does not simulate; simulate each scan first")
        if key in axes:
            raise InputError(f"--vary {key}: give each parameter at most once")
        if match := _RANGE.fullmatch(text):
            axes[key] = _range(key, match)
            continue
        values = parse_yaml(f"[{text}]", f"--vary {key}", numbered=False) or []
        axes[key] = values[0] if len(values) == 1 and isinstance(values[0], list) else values
        if not axes[key]:
            raise InputError(f"--vary {key}: give at least one value")
        with refusing(f"--vary: {key}"), naming_commas(text):
            for value in axes[key]:
                parser_of(key)(value)
    return axes


def parser_of(key: str) -> Any:
    return TAU.item if key in TAU_KEYS else KEYS[key]


def unit_of(key: str) -> str:
    """The SI unit of a parameter's numbers, if they have one."""
    parser = parser_of(key)
    while inner := getattr(parser, "other", None) or getattr(parser, "item", None):
        parser = inner
    return getattr(parser, "unit", "")


def _range(key: str, match: re.Match[str]) -> list[Any]:
    try:
        first, last = (float(np.ravel(parser_of(key)(match[group]))[0]) for group in (1, 2))
        if int(match[3]) < 1 or (match[4] and first * last <= 0):
            raise ValueError("it needs a count, and with log two ends of one sign")
    except (ValueError, TypeError) as error:
        raise InputError(f"--vary {key}: in the range {shown(match[0])}, {error}") from None
    return [
        float(f"{value:.10g}")
        for value in (np.geomspace if match[4] else np.linspace)(first, last, int(match[3]))
    ]
