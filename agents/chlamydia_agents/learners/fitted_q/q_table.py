"""Q as a table in the states that are visited most, where samples can outweigh the networks.

The table starts from the networks. Their mean error near each p is added, as far as it stands
out from the noise (James and Stein's shrinkage): first over wide ranges of p, then over narrow.
"""

import numpy as np
from numpy.typing import NDArray

from chlamydia_agents.learners.fitted_q.network import LEVELS, TWINS
from chlamydia_agents.learners.fitted_q.replay_buffer import ReplayBuffer
from chlamydia_env.support.arrays import Floats, Ints

_LEAST_VISITS = 30
_LIKELY_ERROR = 0.05  # of the networks, as a share of a state's value
_STANDARD_ERRORS = 2.0  # a smaller error is taken for noise
_NO_STATES = np.zeros(0, np.int64)


class QTable:
    """A table of `q` by state and action, and of `values` by state."""

    def __init__(self, states: Ints = _NO_STATES, twins_q: Floats | None = None) -> None:
        if twins_q is None:
            twins_q = np.zeros((0, TWINS, LEVELS + 1))
        self.states = states
        self.q = twins_q.mean(axis=1).astype(np.float32)
        others_best = twins_q.argmax(axis=2, keepdims=True)[:, ::-1]
        self.values = np.take_along_axis(twins_q, others_best, axis=2).mean(axis=(1, 2))

    def find(self, states: Ints) -> tuple[NDArray[np.bool_], Ints]:
        """Return which of these states it holds, and their rows."""
        held = np.isin(states, self.states)
        return held, np.searchsorted(self.states, states[held])


def most_visited(buffer: ReplayBuffer, count: int) -> Ints:
    """Return up to so many of the most visited states, in order."""
    states, index = np.unique(buffer.state, return_inverse=True)
    visits = np.bincount(index, buffer.count)
    top = np.argsort(-visits, kind="stable")[:count]
    return np.sort(states[top[visits[top] >= _LEAST_VISITS]])


def corrected(
    states: Ints, twins_q: Floats, buffer: ReplayBuffer, sums: Floats, squares: Floats
) -> QTable:
    """Return the networks' table for these states, moved towards the targets of the buffer."""
    held = np.isin(buffer.state, states)
    entries = np.searchsorted(states, buffer.state[held]) * (LEVELS + 1) + buffer.action[held]
    q = twins_q.mean(axis=1)
    count, sums, squares = (
        np.bincount(entries, column[held], q.size).astype(float).reshape(q.shape)
        for column in (buffer.count, sums, squares)
    )
    mean = sums / count.clip(1)
    value = q.max(axis=1, keepdims=True).clip(1e-6)

    # Each mean is weighted by its precision. The variance of a target is pooled over nearby p.
    # Half a total loss is added, or a risk that has not yet struck would count as none.
    pooling = _kernel(3)
    scatter = (squares - sums * mean) @ pooling + value**2 / 2
    degrees_of_freedom = (count - 1).clip(0) @ pooling + 1
    weights = count * degrees_of_freedom / scatter

    correction = np.zeros(q.shape)
    for kernel in _kernel(6), _kernel(1.5):
        precision = weights @ kernel + (_LIKELY_ERROR * value) ** -2
        error = (weights * (mean - q - correction)) @ kernel / precision
        noise = _STANDARD_ERRORS**2 * (weights @ kernel**2) / precision**2
        shrinkage = (1 - noise / (error**2).clip(1e-30)).clip(0)
        correction += error * shrinkage
    return QTable(states, twins_q + correction[:, None])


def _kernel(width: float) -> Floats:
    """Return Gaussian weights for each pair of actions."""
    actions = np.arange(LEVELS + 1)
    return np.exp(-(((actions[:, None] - actions) / width) ** 2) / 2)
