"""How likely a policy is to take given actions, for importance sampling."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from chlamydia_baselines.adapters.choice import Policy
from chlamydia_baselines.distributions.base import to_ends
from chlamydia_baselines.evaluator.examination.subject import Subject
from chlamydia_baselines.views.reading import EnvLike
from chlamydia_env.support.arrays import Floats, Ints, arrays_in, map_arrays, take, to_numpy

_BATCH = 2048
# A p this near an end is that end. It is far enough out that float32's rounding hardly matters.
_EDGE = 1e-6


def log_likelihood(
    policy: Policy,
    env: EnvLike,
    observations: Any,
    actions: ArrayLike,
    *,
    deterministic: bool = False,
) -> Floats:
    """The log-likelihood of the p that each action stands for, under what the policy samples from.

    It is a log density inside (0, 1), and a log mass at 0, at 1 and for discrete levels. So its
    difference for two policies is the log of a valid importance weight, though actions are clipped.

    Args:
        policy: As for `evaluate`.
        env: Likewise.
        observations: A batch, as the env shows them.
        actions: One for each observation, as the env takes them.
        deterministic: If True, it is that of the deterministic policy: 0 or −inf.

    Raises:
        ValueError: If actions are continuous, and a p inside (0, 1) has a positive probability.
    """
    subject = _OnObservations(policy, env, deterministic, observations)
    actions = np.atleast_1d(to_numpy(actions))
    if len(actions) != subject.count:
        hint = "; leave out each episode's last observation" * (len(actions) < subject.count)
        raise ValueError(f"got {subject.count} observations and {len(actions)} actions{hint}")
    result = np.empty(subject.count)
    with subject.examined():
        for start in range(0, subject.count, _BATCH):
            rows = np.arange(start, min(start + _BATCH, subject.count))
            drawn = subject.distribution(rows, 0 * rows, 0)
            p = to_ends(subject.view.probabilities(actions[rows], len(rows)), _EDGE)
            result[rows] = drawn.log_likelihood(subject.view, p, _EDGE)
    return result


class _OnObservations(Subject):
    """Wrappers may hide the states behind observations, so a row's number stands in for x."""

    _PLACE = "observation {}"

    def __init__(self, policy: Policy, env: EnvLike, deterministic: bool, given: Any) -> None:
        super().__init__(policy, env, deterministic)
        one = np.ones(1, np.int64)
        example = map_arrays(to_numpy, self.view.observe(one, 0 * one, 0))
        self._observations = map_arrays(_like, example, given)
        self.count = len(arrays_in(self._observations)[0])
        if not self.view.observation_maps:
            _require_inside(self.view.encoding.observation_space(), self._observations)

    def _observe(self, x: Ints, y: Ints, generation: Ints | int) -> Any:
        rows, convert = take(self._observations, x), self.view.to_arrays
        return rows if convert is None else map_arrays(convert, rows)


def _like(example: np.ndarray, given: ArrayLike) -> np.ndarray:
    batch = to_numpy(given)
    if batch.shape[1:] != example.shape[1:] or not batch.ndim:
        wanted = ", ".join(["n", *map(str, example.shape[1:])])
        raise ValueError(f"expected observations of shape ({wanted}), got shape {batch.shape}")
    if not np.isfinite(batch).all():
        raise ValueError(f"an observation must be finite, got {batch[~np.isfinite(batch)][0]}")
    return batch.astype(example.dtype, copy=False)


def _require_inside(space: Any, observations: np.ndarray) -> None:
    outside = ((observations < space.low) | (observations > space.high)).any(axis=1)
    if outside.any():
        raise ValueError(
            f"this env cannot show the observation {observations[outside][0]}; pass the env that "
            "the data came from, with its wrappers"
        )
