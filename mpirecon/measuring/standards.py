"""An image's scale, from regions that hold known amounts of iron."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mpirecon.data.amount import Amount

PLACE_ERROR = 0.025  # of an amount, from coils that are not uniform; no standard can take it out


@dataclass(frozen=True)
class Scale:
    """factor: µg of iron in one unit of the image's amounts. deviation: its relative one.

    errors: by standard, the share by which it then reads too high.
    """

    factor: float
    deviation: float
    errors: dict[str, float]

    def applied(self, amount: Amount) -> Amount:
        """In µg, with this scale's uncertainty in place of the image's own."""
        own = min(amount.scale, PLACE_ERROR)
        return amount.times(self.factor, float(np.hypot(self.deviation, own)))


def scale_of(measured: Mapping[str, Amount], iron: Mapping[str, float]) -> Scale:
    """The line through 0 and the standards' `iron` in µg, by weighted least squares.

    If they scatter about it more than their deviations allow, the slope's grows by that ratio.
    """
    known, amounts = np.array([*iron.values()]), [measured[name] for name in iron]
    values = np.array([amount.value for amount in amounts])
    scales = [np.hypot(min(amount.scale, PLACE_ERROR), amount.shape) for amount in amounts]
    deviations = np.hypot([amount.mean_scatter for amount in amounts], values * scales)
    is_known = bool(deviations.all())
    weights = deviations**-2 if is_known else np.ones(len(known))
    slope = (weights * known) @ values / (weights @ known**2)
    misfit = weights @ (values - slope * known) ** 2 / max(len(known) - 1, 1)
    deviation = np.sqrt(max(misfit, is_known) / (weights @ known**2))
    errors = dict(zip(iron, (values / (slope * known) - 1).tolist(), strict=True))
    return Scale(float(1 / slope), float(deviation / abs(slope)), errors)
