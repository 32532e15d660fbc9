"""Calling a torch module: with the tensors that it takes, and with or without a graph."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from operator import methodcaller
from typing import Any

from chlamydia_env.support.arrays import arrays_in, map_arrays
from chlamydia_env.support.introspection import is_a

_keeps_graph = ContextVar("keeps_graph", default=False)


@contextmanager
def keeping_graphs() -> Iterator[None]:
    """Let the distributions that actors give in this block keep the graphs of their tensors."""
    token = _keeps_graph.set(True)
    try:
        with sys.modules["torch"].enable_grad():
            yield
    finally:
        _keeps_graph.reset(token)


def without_graph() -> Any:
    """Return torch's `no_grad`, unless we are inside `keeping_graphs`."""
    return sys.modules["torch"].set_grad_enabled(_keeps_graph.get())


def like_weights(module: Any) -> Any:
    """Return a tensor with the dtype and the device of the module's weights."""
    import torch

    return next((w for w in module.parameters() if w.is_floating_point()), torch.zeros(()))


def as_tensor(observations: Any, module: Any) -> Any:
    """Return the observations in the dtype and on the device of the module's weights."""
    import torch

    like = like_weights(module)
    return map_arrays(lambda array: torch.as_tensor(array).to(like), observations)


class TensorInputs:
    """A module does not say which dtypes it takes. This tries them, the least lossy first."""

    def __init__(self) -> None:
        self._first_choice = 0

    def call(self, function: Callable[[Any], Any], observations: Any, module: Any) -> Any:
        errors = []
        choices = _choices(observations, module)
        for index in range(self._first_choice, len(choices)):
            try:
                result = function(choices[index])
            except Exception as error:
                errors.append(error)
            else:
                self._first_choice = index
                return result
        raise errors[0]


def _choices(observations: Any, module: Any) -> list[Any]:
    """Return the observations in each dtype that the module may take, the least lossy first."""
    import torch

    like = like_weights(module)
    shown = map_arrays(lambda array: torch.as_tensor(array).to(like.device), observations)
    choices = []
    if like.element_size() < 4:  # half precision would round the counts
        choices.append(shown)
    choices.append(map_arrays(lambda t: t.to(like) if t.is_floating_point() else t, shown))
    if not all(tensor.is_floating_point() for tensor in arrays_in(shown)):
        choices.append(map_arrays(lambda tensor: tensor.to(like), shown))
    has_hidden_weights = is_a(module, "torch.jit:ScriptModule") and not like.ndim  # it is frozen
    if has_hidden_weights:
        others = torch.float64, torch.float16, torch.bfloat16
        choices += [map_arrays(methodcaller("to", dtype), shown) for dtype in others]
    return choices


def weighted_gradients(network: Any, terms: Iterable[tuple[Any, Any]]) -> dict[str, Any]:
    """Return the gradients of the sum of outputs times weights.

    Each term is a pair of dicts, outputs and weights, and is made only when it is needed.
    """
    import torch

    parameters = {name: value for name, value in network.named_parameters() if value.requires_grad}
    gradients = {name: torch.zeros_like(value) for name, value in parameters.items()}
    with keeping_graphs():
        for outputs, weights in terms:
            products: Any = [
                (one.reshape(-1, weights[name].shape[1]) * one.new_tensor(weights[name])).sum()
                for name, one in outputs.items()
                if torch.is_tensor(one) and one.requires_grad
            ]
            if not products:
                raise ValueError(
                    "the policy's output has no gradient; the parameters must require one, "
                    "and forward() must neither detach nor run under no_grad()"
                )
            parts = torch.autograd.grad(products, [*parameters.values()], materialize_grads=True)
            for name, part in zip(parameters, parts, strict=True):
                gradients[name] += part
    return gradients
