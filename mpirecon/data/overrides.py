"""Values of a file's header that a parameter has replaced by others."""

from dataclasses import dataclass

import numpy as np

from mpirecon.arrays import Array

SHOWN_ROWS = 4
TRANSFER_KEY = "preprocess.analog_transfer_function"


@dataclass(frozen=True)
class Override:
    """A header value that a parameter replaces.

    key: the parameter. stated, given: the dataset's value and the parameter's, as text.
    """

    dataset: str
    key: str
    stated: str
    given: str

    @property
    def is_field(self) -> bool:
        """Whether it bears on the fields and coils, and not on the receive chain behind them."""
        return self.key != TRANSFER_KEY

    def note(self, name: str) -> str:
        """Write the warning about this override for the calibration in the file `name`."""
        return (
            f"{name}: /{self.dataset} is {self.stated}, but {self.key} replaces that by "
            f"{self.given}. If the calibration's own value is right, the image is misplaced or "
            "has the wrong size; then set particles.matrix_overrides=false."
        )


def vector_text(values: Array, unit: str) -> str:
    """Format vectors (3,) or (N, 3) as a parameter would be written."""
    rows = [f"[{', '.join(f'{x + 0.0:.4g}' for x in row)}]" for row in np.atleast_2d(values)]
    shown = ", ".join(rows[:SHOWN_ROWS] + ["..."] * (len(rows) > SHOWN_ROWS))
    return f"{shown if len(rows) == 1 else f'[{shown}]'} {unit}"


def gradient_text(gradient: Array) -> str:
    """Format a gradient (3, 3) T/m, or the first of several."""
    gradient = gradient.reshape(-1, 3, 3)[0]
    is_diagonal = np.array_equal(gradient, np.diag(gradient.diagonal()))
    return vector_text(gradient.diagonal() if is_diagonal else gradient, "T/m")


def offsets_text(offsets: Array) -> str:
    """Format offset fields (J, 3) T in mT, with one entry for each run of equal periods."""
    starts = np.r_[True, np.diff(offsets, axis=0).any(axis=1)]
    return vector_text(offsets[starts] * 1e3, "mT")
