"""Compiling with numba, with a cache that survives damaged and stale entries."""

import contextlib
import hashlib
import inspect
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, serialize

from mpirecon.context import log
from mpirecon.version import code_checksum

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(fastmath: bool = False) -> Callable[[Function], Function]:
    """As `numba.njit`, releasing the GIL and dividing by zero as NumPy does."""

    def decorate(function: Function) -> Function:
        kernel: Any = numba.njit(nogil=True, fastmath=fastmath, error_model="numpy")(function)
        try:
            kernel._cache = _ForgivingCache(function)
        except Exception as error:  # no folder can be written to
            log.debug("Not caching the compiled %s: %s", function.__name__, error)
        return cast(Function, kernel)

    return decorate


class _CheckedResults(caching.CompileResultCacheImpl):
    """Damaged machine code would crash the process, so it is stored with its checksum."""

    def reduce(self, result: Any) -> tuple[bytes, bytes]:
        content = serialize.dumps(super().reduce(result))
        return hashlib.sha256(content).digest(), content

    def rebuild(self, context: Any, stored: tuple[bytes, bytes]) -> Any:
        checksum, content = stored
        if hashlib.sha256(content).digest() != checksum:
            raise ValueError("the checksum differs")
        return super().rebuild(context, pickle.loads(content))


class _ForgivingCache(caching.FunctionCache):
    """numba only watches a function's own file, but compiles in what it imports from its folder."""

    _impl_class = _CheckedResults

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._code = code_checksum(Path(inspect.getfile(function)).parent)

    def _index_key(self, signature: Any, generator: Any) -> tuple[Any, ...]:
        return *super()._index_key(signature, generator), self._code

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception as error:  # damage can surface as nearly anything; all mean the same
            log.debug("Compiling again, since numba's cache is unusable: %r", error)
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            super().save_overload(signature, result)
        except Exception as error:
            log.debug("Not caching compiled code: %r", error)
