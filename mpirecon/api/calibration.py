"""A calibration in memory, as the Python interface hands it out."""

from dataclasses import dataclass
from pathlib import Path

from mpirecon.api.result import PathLike
from mpirecon.commands.calibrate import Outcome, calibration_outputs, fit_picture, write_calibration
from mpirecon.text import shortened


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """A tracer and its scanner. Give it to `reconstruct` as `tracer` or as `scanner`."""

    warnings: list[str]
    _found: Outcome
    _inputs: tuple[Path, ...]
    _has_picture: bool

    @property
    def name(self) -> str:
        return self._found.known.name

    @property
    def report(self) -> str:
        """The results of the calibration, a sentence a line."""
        return "\n".join(self._found.notes)

    def save(self, path: PathLike) -> None:
        """Write the same files as `mpirecon calibrate -o NAME.yaml`."""
        outputs, paths = calibration_outputs(Path(path), self._inputs, self._has_picture)
        with outputs:
            write_calibration(outputs, paths, self._found)

    def __repr__(self) -> str:
        unexplained = self._found.known.unexplained
        return f"<Calibration of {shortened(self.name, 40)}: {unexplained:.1%} unexplained>"

    def _repr_png_(self) -> bytes:
        """Draw the picture of the fit for a notebook."""
        return fit_picture(self._found)
