"""The array type used in annotations. Docstrings give shapes, axis order and units."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
