"""The array type used in annotations. Docstrings give shapes, axis order and units."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
TINY = 1e-300  # keeps a sum of squares that is 0 out of a division or a logarithm
