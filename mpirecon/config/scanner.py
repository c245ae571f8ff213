"""What is known of the scanner beyond a scan's header."""

from dataclasses import dataclass

from mpirecon.config.section import parameter
from mpirecon.config.values import FLAG, File, Words


@dataclass(frozen=True)
class ScannerSection:
    calibration: str | None = parameter(
        None,
        Words(("none",), File()),
        "A file that `calibrate` wrote for any tracer in this scanner. Its fields and receive "
        "chain are used, and the tracer is estimated from the scan. `--scanner` sets this.",
    )
    trust_calibration: bool = parameter(
        False,
        FLAG,
        "Take a tracer file or a system matrix as it is. Otherwise each scan corrects it for what "
        "has changed since the calibration.",
    )
    field: str | None = parameter(
        None,
        Words(("none", "linear"), File()),
        "Probe readings of the selection field: an HDF5 file with `positions` and `fields`, or a "
        "CSV with the columns x, y, z, Bx, By, Bz. `linear` vouches for the scan's gradient.",
    )
