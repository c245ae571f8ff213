"""Whether an image may be bent by a selection field that nobody has measured.

A sample's signal depends on its position only through the field there. A bent image in a linear
field thus explains a scan as well as the true one, and no residual shows the fault. What can be
judged is how far out the tracer lies, since a magnet's departure grows as the cube of that.
"""

import numpy as np

from mpirecon.arrays import Array
from mpirecon.data.verdict import Verdict
from mpirecon.physics.grid import Grid
from mpirecon.physics.line_sequence import LineSequence
from mpirecon.physics.sequence import ScanSequence

LINEAR_REACH = 0.025  # m: there a preclinical magnet moves the field-free point by about a voxel
OUTER_SHARE = 0.1  # of the tracer may lie farther out
HAZE = 0.1  # of the peak: fainter voxels may be noise


def field_doubts(sequence: ScanSequence, image: Array, grid: Grid) -> list[Verdict]:
    """For `image` (..., *grid.shape). Empty if the field was measured or the tracer is central."""
    if sequence.distortion is not None or isinstance(sequence, LineSequence):
        return []
    amounts = image.reshape(-1, grid.voxels).sum(axis=0)
    amounts = amounts * (amounts > HAZE * amounts.max())
    distances = np.linalg.norm(grid.points(), axis=1)
    share = amounts[distances > LINEAR_REACH].sum() / max(float(amounts.sum()), 1e-300)
    if share <= OUTER_SHARE:
        return []
    reason = (
        f"{share:.0%} of the tracer lies over {LINEAR_REACH * 1e3:.0f} mm from the scanner's "
        "centre, where a selection field is rarely linear, so the field may have bent the image by "
        "a millimetre or more. The scan itself cannot show that."
    )
    remedy = "Give probe readings as scanner.field, or set that to linear if the field is."
    return [Verdict("doubtful", reason, remedy)]
