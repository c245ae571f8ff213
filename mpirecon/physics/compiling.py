"""Compiling with numba."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from mpirecon.context import log

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(fastmath: bool = False) -> Callable[[Function], Function]:
    """As `numba.njit`, releasing the GIL and dividing by zero as NumPy does."""

    def decorate(function: Function) -> Function:
        kernel: Any = numba.njit(nogil=True, fastmath=fastmath, error_model="numpy")(function)
        try:
            from mpirecon.physics.kernel_cache import ForgivingCache

            kernel._cache = ForgivingCache(function)
        except Exception as error:  # no folder can be written to, or numba has changed
            log.debug("Not caching the compiled %s: %s", function.__name__, error)
        return cast(Function, kernel)

    return decorate
