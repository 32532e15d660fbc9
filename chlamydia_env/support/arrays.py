"""Arrays of states and values, and batches that may be dicts or tuples of arrays."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chlamydia_env.support.origins import is_a

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]


def to_numpy(array: Any) -> NDArray[Any]:
    """From any array library, on any device."""
    if is_a(array, "torch:Tensor"):
        array = array.detach().cpu()
        return (array.float() if "bfloat" in str(array.dtype) else array).numpy()
    converted = np.asarray(array)
    is_bfloat = converted.dtype.type.__name__ == "bfloat16"  # dtype.name is far slower
    return converted.astype(np.float32) if is_bfloat else converted


def map_arrays(function: Callable[..., Any], *nests: Any) -> Any:
    """Apply a function to the arrays in the same place of each nest of dicts and tuples."""
    first = nests[0]
    if isinstance(first, Mapping):
        return {key: map_arrays(function, *(nest[key] for nest in nests)) for key in first}
    if isinstance(first, tuple):
        return tuple(map_arrays(function, *parts) for parts in zip(*nests, strict=True))
    return function(*nests)


def arrays_in(nest: Any) -> list[Any]:
    found: list[Any] = []
    map_arrays(found.append, nest)
    return found


def batch_size(batch: Any) -> int:
    return len(arrays_in(batch)[0])


def take(batch: Any, rows: Any) -> Any:
    return map_arrays(lambda array: array[rows], batch)
