"""Channels that record noise and feed-through, but no tracer."""

import numpy as np

from mpirecon.arrays import Array

CLEAR_SIGNAL = 10  # times the detection limit in another channel, so that a weak scan loses none


def without_tracer(snr: Array, bins: Array, driven: Array) -> Array:
    """Mark the channels (C,) that show nothing but noise while another has a clear signal.

    snr: (P, C, K). bins: (C, K) those that hold no feed-through. driven: (C,) whether the field
    changes along a channel's axis, so that any tracer must show in it.
    """
    power, limit = np.zeros(len(driven)), np.zeros(len(driven))
    for channel, usable in enumerate(bins):
        lowest = np.flatnonzero(usable)[: max(usable.sum() // 10, 4)]
        if lowest.size:
            values = snr[:, channel, lowest] ** 2
            power[channel], limit[channel] = values.mean() - 1, 0.3 + 5 / np.sqrt(values.size)
    return driven & (power < limit) & (power.max() > CLEAR_SIGNAL * limit)
