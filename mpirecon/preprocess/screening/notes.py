"""Collecting the screening's warnings and faults, so that the most likely cause comes first."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from mpirecon.arrays import Array
from mpirecon.context import Context
from mpirecon.data.recording import runs_of
from mpirecon.data.verdict import LEVELS, Verdict
from mpirecon.physics.sequence import AXIS_NAMES

MAX_RANGES = 6


@dataclass
class Notes:
    """The `warnings` about what was corrected, and the `faults` that could not be."""

    warnings: list[str] = field(default_factory=list)
    faults: list[Verdict] = field(default_factory=list)

    def report(self, context: Context) -> tuple[Verdict, ...]:
        """Warn of everything once, and return the faults with the worst first."""
        faults = sorted(self.faults, key=lambda fault: -LEVELS.index(fault.level))
        for message in (*(fault.advice for fault in faults), *self.warnings):
            context.warn(message)
        return tuple(faults)


def name_channels(channels: Sequence[int]) -> str:
    return f"channel{'s' * (len(channels) > 1)} {' and '.join(AXIS_NAMES[c] for c in channels)}"


def name_numbers(noun: str, indices: Array) -> str:
    """Format indices as ranges counted from 1, such as "frames 3, 8 to 12"."""
    numbers = np.unique(indices) + 1
    runs = runs_of(numbers)
    texts = [f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs[:MAX_RANGES]]
    more = sum(map(len, runs[MAX_RANGES:]))
    return f"{noun}{'s' * (len(numbers) > 1)} {', '.join(texts)}" + f" and {more} more" * (more > 0)
