"""A wrapper's map is written for one item, or for one row an env. These apply it to any batch."""

from collections.abc import Callable, Iterable
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from chlamydia_env.support.arrays import batch_size, map_arrays, same_rows, take, to_numpy

BatchMap = Callable[[Any], Any]


class _AllItems(NDArrayOperatorsMixin):
    """Passes for one item, holds all of a batch, and allows only what works number by number.

    A map that gets through with it has done to each item what it would have done to it alone.
    """

    def __init__(self, batch: np.ndarray) -> None:
        self.batch = batch

    def _apply(self, function: Any, arguments: Any, keywords: Any) -> "_AllItems":
        def opened(value: Any) -> Any:
            if isinstance(value, _AllItems):
                return value.batch
            if np.ndim(value) >= self.batch.ndim:
                raise TypeError("this operand would line up with the items")
            return value

        if "out" in keywords:
            raise TypeError("the batch must stay whole, in case its items are needed")
        named = {name: opened(value) for name, value in keywords.items()}
        return _AllItems(function(*map(opened, arguments), **named))

    def __array_ufunc__(self, ufunc: Any, method: str, *arguments: Any, **keywords: Any) -> Any:
        if method != "__call__" or ufunc.signature or ufunc.nout != 1:
            return NotImplemented
        return self._apply(ufunc, arguments, keywords)

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        if function is np.clip or (function is np.where and len(arguments) == 3):
            return self._apply(function, arguments, keywords)
        return NotImplemented

    def __array__(self, *arguments: Any, **keywords: Any) -> Any:
        raise TypeError("the map looks inside the item")

    def __bool__(self) -> bool:
        raise TypeError("the map branches on the item")

    def clip(self, *arguments: Any, **keywords: Any) -> "_AllItems":
        return self._apply(np.ndarray.clip, (self, *arguments), keywords)

    def astype(self, dtype: Any) -> "_AllItems":
        return _AllItems(self.batch.astype(dtype))


class ItemByItem:
    """A map for one item. It gets the whole batch at once only if it works number by number."""

    _rows_to_compare = 64  # with the map's answers for single items, since it may ask for types

    def __init__(self, transform: BatchMap, to_arrays: BatchMap | None = None) -> None:
        self._transform = transform
        self._to_arrays = to_arrays
        self._elementwise = to_arrays is None

    def __call__(self, batch: Any) -> Any:
        if self._elementwise and isinstance(batch, np.ndarray):
            try:
                result = self._transform(_AllItems(batch))
                if isinstance(result, _AllItems) and self._agrees(batch, result.batch):
                    return result.batch
            except Exception:  # a real fault shows again below
                pass
            self._elementwise = False
        return _each(self._transform, _converted(batch, self._to_arrays))

    def _agrees(self, batch: np.ndarray, result: np.ndarray) -> bool:
        count = min(self._rows_to_compare, len(batch))
        self._rows_to_compare -= count
        if not count:
            return True
        return bool(same_rows(result[:count], _each(self._transform, batch[:count].copy())).all())


class RowsOfEnvs:
    """A vector wrapper's map, which gets as many rows at a time as there are envs."""

    def __init__(self, transform: BatchMap, rows: int, to_arrays: BatchMap | None = None) -> None:
        self._transform = transform
        self._rows = rows
        self._to_arrays = to_arrays

    def __call__(self, batch: Any) -> Any:
        count = batch_size(batch)
        parts = []
        for start in range(0, count, self._rows):
            rows = np.arange(start, start + self._rows) % count
            parts.append(_kept(self._transform(_converted(take(batch, rows), self._to_arrays))))
        return map_arrays(lambda *arrays: np.concatenate(arrays)[:count], *parts)


def in_dtype_of(space: gym.Space[Any], batch: Any) -> Any:
    """Return the batch in the dtypes of the space, as a vector env stores it."""
    if isinstance(space, gym.spaces.Dict):
        return {key: in_dtype_of(space[key], batch[key]) for key in space}
    if isinstance(space, gym.spaces.Tuple):
        return tuple(map(in_dtype_of, space, batch))
    return np.asarray(batch, space.dtype)


def looked_up(table: np.ndarray, start: int, actions: np.ndarray) -> np.ndarray:
    levels = actions - start
    if not np.isin(levels, np.arange(len(table))).all():
        raise ValueError(
            f"an action must be a whole number from {start} to {start + len(table) - 1}"
        )
    return table[levels.astype(np.int64)]


def flattened(batch: np.ndarray) -> np.ndarray:
    return batch.reshape(len(batch), -1)


def _each(transform: BatchMap, batch: Any) -> Any:
    """Apply a map to each item of a batch."""
    items: Iterable[Any] = batch
    if not isinstance(batch, np.ndarray):
        items = (take(batch, i) for i in range(batch_size(batch)))
    results = [_kept(transform(item)) for item in items]
    return map_arrays(lambda *parts: np.array(parts), *results)


def _converted(batch: Any, to_arrays: BatchMap | None) -> Any:
    return batch if to_arrays is None else map_arrays(to_arrays, batch)


def _kept(result: Any) -> Any:
    """Return a copy, since a map may write its next result into the same array."""
    if type(result) is np.ndarray:
        return result.copy()
    return map_arrays(lambda array: to_numpy(array).copy(), result)
