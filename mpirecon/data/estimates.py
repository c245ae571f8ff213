"""The parameters of the paper's model, given or estimated. C counts channels."""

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
    diameter: float | None = None


@dataclass(frozen=True)
class FitQuality:
    """How well an unconstrained linear image fits the scan.

    misfit: the residual over the noise. unexplained: the residual's share of the signal.
    diameter_origin: `given`, found in the `scan`, or a `guess` if the scan does not determine it.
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
        """Record the values and their standard deviations under the parameters' keys."""
        particles = {"particles.diameter": self.diameter, "adapt.tau": compact(self.tau)}
        resolved = particles | self.chain.resolved()
        deviations = {
            key: value
            for key in resolved
            if (value := getattr(self.deviations, key.partition(".")[2], None)) is not None
        }
        return Findings(resolved, deviations, dict(vars(self.fit)))
