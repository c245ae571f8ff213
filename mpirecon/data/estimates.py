"""What is known of scanner and tracer, whether it was given or estimated. C counts channels."""

from dataclasses import dataclass
from typing import Literal

from mpirecon.arrays import Array
from mpirecon.data.findings import Findings
from mpirecon.physics.receive_chain import ReceiveChain, compact

DiameterOrigin = Literal["given", "scan", "guess"]


@dataclass(frozen=True)
class Deviations:
    """The standard deviation of each value that was estimated, in its unit; else None."""

    tau: float | None = None
    delay: float | None = None
    phase: float | None = None
    gain: list[float] | None = None


@dataclass(frozen=True)
class FitQuality:
    """Of a free linear image. misfit: residual over noise. unexplained: share of the signal.

    diameter_origin: `given`, found in the `scan`, or a `guess` that the scan could not pin.
    """

    has_signal: bool = True
    fits_badly: bool = False
    misfit: float = 1.0
    unexplained: float = 0.0
    diameter_origin: DiameterOrigin = "given"


@dataclass(frozen=True, eq=False)
class Estimates:
    """The paper's model of a scan: the receive chain, τ (C,) in s and the core diameter in m."""

    chain: ReceiveChain
    tau: Array
    diameter: float
    deviations: Deviations = Deviations()
    fit: FitQuality = FitQuality()
    sign_is_sure: bool = True

    def findings(self) -> Findings:
        """Under the parameters' keys, for the record."""
        particles = {"particles.diameter": self.diameter, "adapt.tau": compact(self.tau)}
        resolved = particles | self.chain.resolved()
        deviations = {
            key: value
            for key in resolved
            if (value := getattr(self.deviations, key.partition(".")[2], None)) is not None
        }
        return Findings(resolved, deviations, dict(vars(self.fit)))
