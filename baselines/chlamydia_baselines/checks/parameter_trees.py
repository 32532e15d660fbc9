"""Parameters and gradients of any framework: an array, or dicts and lists of arrays."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from chlamydia_env.support.argument_checks import known_keys
from chlamydia_env.support.arrays import Floats, to_numpy


def map_leaves(change: Callable[[Any], Any], tree: Any) -> Any:
    """Return a tree of the same form, with each array changed."""
    if isinstance(tree, Mapping):
        return {name: map_leaves(change, part) for name, part in tree.items()}
    if isinstance(tree, list | tuple):
        return [map_leaves(change, part) for part in tree]
    return change(tree)


def leaves(tree: Any) -> list[Any]:
    found: list[Any] = []
    map_leaves(found.append, tree)
    return found


def unstacked(stacks: Mapping[str, Any]) -> list[Any]:
    """Return one tree for each row of the arrays in this one."""

    def row(index: int) -> Any:
        return map_leaves(lambda stack: stack[index], stacks)

    return [row(index) for index in range(len(leaves(stacks)[0]))]


def flattened(tree: Any, like: Any) -> Floats:
    """Return all numbers in the order of the other tree. What is lacking, or None, gets 0."""
    if tree is None:
        return np.zeros_like(flattened(like, like))
    if isinstance(like, Mapping) and isinstance(tree, Mapping):
        known_keys("parameter", tree, like)
        return np.concatenate([flattened(tree.get(name), part) for name, part in like.items()])
    if isinstance(like, Mapping):
        like = list(like.values())
    if isinstance(like, list) and isinstance(tree, list | tuple) and len(tree) == len(like):
        return np.concatenate([flattened(*pair) for pair in zip(tree, like, strict=True)])
    return np.concatenate([to_numpy(leaf).ravel() for leaf in leaves(tree)], dtype=float)
