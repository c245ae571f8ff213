"""Reconstruction for Magnetic Particle Imaging, from physics or from a system matrix.

The names in `__all__` are the public interface; the submodules are not.
"""

from typing import TYPE_CHECKING, Any

from mpirecon.errors import InputError, OutputError

if TYPE_CHECKING:
    from mpirecon.api import (
        Calibration,
        Reconstruction,
        calibrate,
        compare,
        linear_problem,
        load,
        reconstruct,
        run,
        simulate,
    )

__version__: str
__all__ = [
    "Calibration",
    "InputError",
    "OutputError",
    "Reconstruction",
    "calibrate",
    "compare",
    "linear_problem",
    "load",
    "reconstruct",
    "run",
    "simulate",
]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def __getattr__(name: str) -> Any:
    """Import the numerics on first use, so that `mpirecon --help` starts at once."""
    if name == "__version__":
        from mpirecon.version import version

        return version()
    if name not in __all__:
        raise AttributeError(f"module 'mpirecon' has no attribute {name!r}")
    from mpirecon import api

    return getattr(api, name)
