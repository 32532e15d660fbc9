"""The modules of torch and Flax behind a policy. What asking changes in them is put back."""

import sys
from contextlib import suppress
from typing import Any, NamedTuple

from chlamydia_env.support.arrays import to_numpy
from chlamydia_env.support.introspection import is_a
from chlamydia_env.support.own_changes import still_in_a_pause

_FLAX_STATE = ("flax.nnx:BatchStat", "flax.nnx:RngCount")
_CURE = "call eval() on the network to score it, and train() afterwards"
# They appear in a module's import path, or in the code of a scripted or traced one.
_SCALED_BY_THE_BATCH = ("quantized.dynamic", "_dynamic(", "choose_qparams")


class _Buffer(NamedTuple):
    """A buffer of a torch module, with a copy of the values that it had."""

    module: Any
    name: str
    tensor: Any
    values: Any

    def has_changed(self) -> bool:
        return _has_changed(getattr(self.module, self.name), self.values)

    def state(self) -> bytes:
        now = getattr(self.module, self.name)
        return b"" if now is None else to_numpy(now).tobytes()

    def restore(self) -> None:
        setattr(self.module, self.name, self.tensor)
        if self.tensor.shape == self.values.shape:
            self.tensor.data.copy_(self.values)
        else:
            self.tensor.data = self.values


class ModuleSnapshot:
    """The modes and statistics of all networks among some objects, as they are now."""

    def __init__(self, things: list[Any]) -> None:
        networks = [thing for thing in things if is_a(thing, "torch.nn:Module")]
        by_id = {id(module): module for network in networks for module in network.modules()}
        self.modules = list(by_id.values())
        self._modes = [_is_training(module) for module in self.modules]
        self._buffers = [
            _Buffer(module, name, tensor, tensor.detach().clone())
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
        """Return whether a network is quantised dynamically, which rounds by a batch's range."""
        texts = [type(module).__module__ + _code_of(module) for module in self.modules]
        return any(mark in text for text in texts for mark in _SCALED_BY_THE_BATCH)

    def training_advice(self) -> str | None:
        """Return advice about a module that could be why the policy's answers vary, if any."""
        for module in self.modules + self._flax_layers:
            if _drops_out(module):
                return f"{_class_name(module)} is in training mode, where it is random; {_CURE}"
        if advice := self.batch_norm_advice():
            return advice
        for buffer in self._buffers:
            if buffer.values.is_floating_point() and buffer.has_changed():
                name = _class_name(buffer.module)
                return f"{name} changes its {buffer.name} when it is asked; {_CURE}"
        return None

    def batch_norm_advice(self) -> str | None:
        """Return advice about a batch norm in training mode, if there is one."""
        for module in self.modules + self._flax_layers:
            name = _class_name(module)
            learns = _is_training(module) or getattr(module, "use_running_average", None) is False
            if "BatchNorm" in name and learns:
                return f"{name} is in training mode, where it mixes the rows of a batch; {_CURE}"
        return None

    def restore(self) -> None:
        """Put back all modes and statistics, but for those that go on changing without us."""
        changed = [buffer for buffer in self._buffers if buffer.has_changed()]
        for buffer in still_in_a_pause(changed, _Buffer.state):
            buffer.restore()
        for variable, values in self._flax_variables:  # JAX's arrays never change
            variable[...] = values
        for module, training in zip(self.modules, self._modes, strict=True):
            if _is_training(module) != training:
                module.training = training


def _drops_out(module: Any) -> bool:
    if "Dropout" not in _class_name(module):
        return False
    rate = getattr(module, "p", getattr(module, "rate", 1))
    return rate > 0 and (_is_training(module) or getattr(module, "deterministic", None) is False)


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
