"""The torch modules behind a policy. They are only read, and put back if asking changed them."""

import sys
from contextlib import suppress
from typing import Any

from chlamydia_env.support.introspection import is_a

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

    def quantises_by_the_batch(self) -> bool:
        """Dynamic quantisation rounds each row by the range of all the rows."""
        texts = [type(module).__module__ + _code_of(module) for module in self.modules]
        return any(mark in text for text in texts for mark in _SCALED_BY_THE_BATCH)

    def training_advice(self) -> str | None:
        """About a module that could be why the policy's answers vary."""
        for module in self.modules:
            name = _class_name(module)
            drops = "Dropout" in name and getattr(module, "p", 1) > 0
            if _is_training(module) and (drops or "BatchNorm" in name):
                effect = "is random" if drops else "mixes the rows of a batch"
                return f"{name} is in training mode, where it {effect}; {_CURE}"
        for module, name, _, values in self._buffers:
            if values.is_floating_point() and _has_changed(getattr(module, name), values):
                return f"{_class_name(module)} changes its {name} when it is asked; {_CURE}"
        return None

    def restore(self) -> None:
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
