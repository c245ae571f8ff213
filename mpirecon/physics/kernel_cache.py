"""A cache of compiled code that survives damaged and stale entries, which numba's own does not.

It builds on private parts of numba, so `compiling` does without it if anything here fails.
"""

import contextlib
import hashlib
import inspect
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba.core import caching, serialize

from mpirecon.context import log
from mpirecon.version import code_checksum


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


class ForgivingCache(caching.FunctionCache):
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
