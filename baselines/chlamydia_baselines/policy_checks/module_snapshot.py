"""The modules of torch and Flax behind a policy. What asking changes in them is put back."""

import sys
from contextlib import suppress
from typing import Any

from chlamydia_env.support.introspection import is_a

_FLAX_STATE = ("flax.nnx:BatchStat", "flax.nnx:RngCount")
_CURE = "call eval() on the network to score it, and train() afterwards"
# They appear in a module's import path, or in the code of a scripted or traced one.
_SCALED_BY_THE_BATCH = ("quantized.dynamic", "_dynamic(", "choose_qparams")


class ModuleSnapshot:
    def __init__(self, things: list[Any]) -> None:
        networks = [thing for thing in things if is_a(thing, "torch.nn:Module")]
        self.modules = list({id(m): m for network in networks for m in network.modules()}.values())
        self._modes = [_is_training(module) for module in self.modules]
        self._buffers = [
            (module, name, tensor, tensor.detach().clone())
            for module in self.modules
            for name, tensor in module.named_buffers(recurse=False)
            if type(tensor) is sys.modules["torch"].Tensor and _is_dense(tensor)
        ]
        nodes = [
            node
            for thing in things
            if is_a(thing, "flax.nnx:Module")
            for _, node in sys.modules["flax.nnx"].iter_graph(thing)
        ]
        self._flax_layers = [node for node in nodes if is_a(node, "flax.nnx:Module")]
        self._flax_variables = [(node, node[...]) for node in nodes if is_a(node, *_FLAX_STATE)]

    def quantises_by_the_batch(self) -> bool:
        """Dynamic quantisation rounds each row by the range of all the rows."""
        texts = [type(module).__module__ + _code_of(module) for module in self.modules]
        return any(mark in text for text in texts for mark in _SCALED_BY_THE_BATCH)

    def training_advice(self) -> str | None:
        """About a module that could be why the policy's answers vary."""
        for module in self.modules + self._flax_layers:
            name = _class_name(module)
            drops = "Dropout" in name and getattr(module, "p", getattr(module, "rate", 1)) > 0
            flax_mode = getattr(module, "deterministic" if drops else "use_running_average", None)
            if (_is_training(module) or flax_mode is False) and (drops or "BatchNorm" in name):
                effect = "is random" if drops else "mixes the rows of a batch"
                return f"{name} is in training mode, where it {effect}; {_CURE}"
        return self.changed_statistics()

    def changed_statistics(self) -> str | None:
        for module, name, _, values in self._buffers:
            if values.is_floating_point() and _has_changed(getattr(module, name), values):
                return f"{_class_name(module)} changes its {name} when it is asked; {_CURE}"
        return None

    def restore(self) -> None:
        for variable, values in self._flax_variables:  # JAX's arrays never change
            variable[...] = values
        for module, training in zip(self.modules, self._modes, strict=True):
            if _is_training(module) != training:
                module.training = training
        for module, name, tensor, values in self._buffers:
            if getattr(module, name) is not tensor:
                setattr(module, name, tensor)
            if _has_changed(tensor, values):
                tensor.data = tensor.data.copy_(values) if tensor.shape == values.shape else values


def _is_training(module: Any) -> bool:
    return getattr(module, "training", False)  # a frozen one has no modes


def _is_dense(tensor: Any) -> bool:
    is_strided = tensor.layout == sys.modules["torch"].strided
    return is_strided and not (tensor.is_quantized or tensor.is_meta or tensor.is_nested)


def _has_changed(now: Any, before: Any) -> bool:
    if now is None or now.shape != before.shape:
        return True
    return not ((now == before) | (before != before)).all()  # NaN equals nothing


def _class_name(module: Any) -> str:
    return module.original_name if is_a(module, "torch.jit:ScriptModule") else type(module).__name__


def _code_of(module: Any) -> str:
    if is_a(module, "torch.jit:ScriptModule", "torch.fx:GraphModule"):
        with suppress(AttributeError, RuntimeError):  # it has no forward()
            return module.code
    return ""
