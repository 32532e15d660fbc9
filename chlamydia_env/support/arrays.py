"""Arrays of states and values, and batches that may be dicts or tuples of arrays."""

import sys
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]


def _is_tensor(array: Any) -> bool:
    return issubclass(type(array), getattr(sys.modules.get("torch"), "Tensor", ()))


def to_numpy(array: Any) -> NDArray[Any]:
    """Return an array of any library, on any device, as one of NumPy."""
    if _is_tensor(array):
        array = array.detach().cpu()
        if "bfloat" in str(array.dtype):  # NumPy has no such type
            array = array.float()
        return array.numpy()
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
    """Return the arrays of a nest, in order."""
    found: list[Any] = []
    map_arrays(found.append, nest)
    return found


def batch_size(batch: Any) -> int:
    return len(arrays_in(batch)[0])


def take(batch: Any, rows: Any) -> Any:
    return map_arrays(lambda array: array[rows], batch)


def concatenated(batches: Sequence[Any]) -> Any:
    return map_arrays(lambda *arrays: np.concatenate(arrays), *batches)


def same_rows(first: Any, second: Any) -> NDArray[np.bool_]:
    """Return for each row of two batches whether it is the same, up to float32's rounding."""

    def compare(one: NDArray[Any], other: NDArray[Any]) -> NDArray[np.bool_]:
        if one.size != other.size:
            return np.zeros(len(one), bool)
        one, other = one.reshape(len(one), -1), other.reshape(len(one), -1)
        if "f" in (one.dtype.kind, other.dtype.kind):
            return np.asarray(
                np.isclose(one, other, rtol=1e-6, atol=1e-6, equal_nan=True).all(axis=1)
            )
        return (one == other).all(axis=1)

    if len(arrays_in(first)) != len(arrays_in(second)):
        return np.zeros(batch_size(first), bool)
    return reduce(np.logical_and, arrays_in(map_arrays(compare, first, second)))


def is_same_array(batch: Any, array: NDArray[Any]) -> bool:
    return isinstance(batch, np.ndarray) and np.array_equal(batch, array)


def tolerance_of(array: Any) -> float:
    """Return the relative error that a few steps of arithmetic leave at this array's precision."""
    name = str(getattr(array, "dtype", ""))
    if name.endswith("bfloat16"):
        return 2**-6
    if name.endswith("float16"):
        return 2**-9
    return 1e-4


def as_float64(array: Any) -> Any:
    """Return the array in float64. A torch tensor stays one, and keeps its graph."""
    return array.double() if _is_tensor(array) else to_numpy(array).astype(float)


def as_kind_of(example: Any, array: NDArray[Any]) -> Any:
    """Return the array in the example's library, on its device, and for floats in its precision."""
    if _is_tensor(example):
        tensor = sys.modules["torch"].tensor(array, device=example.device)
        if tensor.is_floating_point() and example.is_floating_point():
            return tensor.to(example)
        return tensor
    library = example.__array_namespace__() if hasattr(example, "__array_namespace__") else np
    are_floats = array.dtype.kind == "f" and "float" in str(getattr(example, "dtype", ""))
    return library.asarray(array, dtype=example.dtype if are_floats else None)


def finite_rows(observations: Any, width: int) -> NDArray[Any]:
    """Return a checked batch. A network would broadcast a narrow one, and act even on NaN."""
    rows = np.asarray(observations)
    if rows.shape[1:] != (width,):
        raise ValueError(f"observations must have the shape (n, {width}), got {rows.shape}")
    if not np.isfinite(rows).all():
        raise ValueError("observations must be finite")
    return rows
