"""Array aliases. The names tell the reader the dtype; NumPy's stubs lose track of it too often to enforce it."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Floats: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[Any]
Bools: TypeAlias = NDArray[Any]
