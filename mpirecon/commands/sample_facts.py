"""Parsing the options of `calibrate` that describe the sample."""

from collections.abc import Iterable, Sequence

import numpy as np

from mpirecon.commands.calibrate import SampleFacts
from mpirecon.config.reconstruction import LARGEST_SAMPLE
from mpirecon.config.values import Number
from mpirecon.errors import InputError

Quantities = str | float | Sequence[str | float]
EXTENT, COORDINATE = Number(0, LARGEST_SAMPLE, "m"), Number(-1, 1, "m")
IRON = Number(1e-15, 0.1, "mol")


def parsed_facts(
    size: Quantities | None,
    places: Iterable[Quantities],
    iron: str | float | None,
    name: str | None,
    are_objects: bool,
) -> SampleFacts:
    return SampleFacts(
        None if size is None else _numbers("--sample-size", size, EXTENT, (1, 3)),
        tuple(_numbers("--place", place, COORDINATE, (2, 3)) for place in places),
        None if iron is None else _numbers("--iron", iron, IRON, (1,))[0],
        name,
        are_objects,
    )


def _numbers(
    option: str, given: Quantities, parser: Number, counts: tuple[int, ...]
) -> tuple[float, ...]:
    """Parse one of `counts` quantities, from a sequence or from a text with commas."""
    if isinstance(given, str):
        given = given.strip().strip("[]()").split(",")
    try:
        if len(items := np.ravel(given).tolist()) not in counts:
            wanted = " or ".join(map(str, counts))
            raise ValueError(f"give {wanted} values between commas, and decimals with a point")
        return tuple(map(parser, items))
    except ValueError as error:
        raise InputError(f"{option}: {error}") from None
