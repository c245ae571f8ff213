"""Rebuilding typed estimates from the findings in an intermediate file."""

from typing import Any

import numpy as np

from mpirecon.arrays import Array
from mpirecon.data.estimates import Deviations, Estimates, FitQuality, ReceiveChain
from mpirecon.data.findings import Findings
from mpirecon.io.formats.hdf5 import Reader
from mpirecon.io.formats.provenance import REMEDY


def read_estimates(
    file: Reader, findings: Findings, parameters: dict[str, Any], channels: int
) -> Estimates:
    values = parameters | findings.resolved

    def per_channel(key: str) -> Array:
        array = np.array(values[key], float)
        return np.broadcast_to(array[np.isfinite(array)], channels)

    try:
        delay, phase, gain = (per_channel(f"preprocess.{n}") for n in ("delay", "phase", "gain"))
        chain = ReceiveChain(delay, phase, gain, int(values["preprocess.polarity"]))
        if not gain.all() or abs(chain.polarity) != 1:
            raise ValueError("no signal passes this chain")
        deviations = {key.partition(".")[2]: value for key, value in findings.uncertainty.items()}
        return Estimates(
            chain,
            per_channel("adapt.tau"),
            float(values["particles.diameter"]),
            Deviations(**{name: deviations.get(name) for name in vars(Deviations())}),
            FitQuality(
                **{n: findings.diagnostics.get(n, v) for n, v in vars(FitQuality()).items()}
            ),
        )
    except (KeyError, TypeError, ValueError):
        raise file.error("findings", "is damaged", REMEDY) from None
