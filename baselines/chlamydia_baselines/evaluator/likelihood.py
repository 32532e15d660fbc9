"""How likely a policy is to take given actions, for importance sampling."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from chlamydia_baselines.adapters.dispatch import Policy
from chlamydia_baselines.distributions.base import to_ends
from chlamydia_baselines.policy_checks.checked_policy import CheckedPolicy
from chlamydia_baselines.views.env_reader import EnvLike
from chlamydia_baselines.views.state_lookup import StateLookup
from chlamydia_env.support.arrays import (
    Floats,
    Ints,
    batch_size,
    map_arrays,
    same_rows,
    take,
    to_numpy,
)
from chlamydia_env.support.signals import interruptible

_BATCH = 2048
# A p this near an end is that end. It is far enough out that float32's rounding hardly matters.
_EDGE = 1e-6


@interruptible()
def log_likelihood(
    policy: Policy,
    env: EnvLike,
    observations: Any,
    actions: ArrayLike,
    *,
    deterministic: bool = False,
) -> Floats:
    """Compute the log-likelihood of the p that each action stands for, as the policy samples.

    It is a log density inside (0, 1), and a log mass at 0, at 1 and for discrete levels. So its
    difference for two policies is the log of a valid importance weight, though actions are clipped.

    Args:
        policy: As for `evaluate`.
        env: As for `evaluate`.
        observations: A batch, as the env shows them.
        actions: One for each observation, as the env takes them.
        deterministic: If True, it is that of the deterministic policy: 0 or −inf.

    Returns:
        One number for each observation.

    Raises:
        ValueError: If actions are continuous, and a p inside (0, 1) has a positive probability.

    Examples:
        >>> from chlamydia_baselines import Gaussian
        >>> policy = lambda seen: Gaussian(mean=0.0, std=0.1)  # half of its draws are clipped to 0
        >>> log_likelihood(policy, "threshold", [[1, 0]], [[0.0]]).round(3).tolist()  # log ½
        [-0.693]
    """
    checked = _OnObservations(policy, env, deterministic, observations)
    actions = np.atleast_1d(to_numpy(actions))
    if len(actions) != checked.count:
        hint = "; leave out each episode's last observation" if len(actions) < checked.count else ""
        raise ValueError(f"got {checked.count} observations and {len(actions)} actions{hint}")
    stand_ins = np.zeros((checked.count, 3), np.int64)
    stand_ins[:, 0] = np.arange(checked.count)
    with checked.checking():
        return log_likelihood_in(checked, stand_ins, actions)


def log_likelihood_in(checked: CheckedPolicy, states: Ints, actions: np.ndarray) -> Floats:
    """Return the log-likelihood of each action, in rows of (x, y, generation)."""
    result = np.empty(len(states))
    for start in range(0, len(states), _BATCH):
        rows = slice(start, start + _BATCH)
        drawn = checked.distribution(*states[rows].T)
        p = to_ends(checked.view.probabilities(actions[rows], len(states[rows])), _EDGE)
        result[rows] = drawn.log_likelihood(checked.view, p, _EDGE)
    return result


class _OnObservations(CheckedPolicy):
    """A policy that is asked about given observations, and not about states.

    Wrappers may hide the states behind observations, so a row's number stands in for x.
    """

    _PLACE = "observation {}"

    def __init__(self, policy: Policy, env: EnvLike, deterministic: bool, given: Any) -> None:
        super().__init__(policy, env, deterministic)
        self._lookup = StateLookup(self.view)
        self._observations = self._lookup.checked(given)
        self.count = batch_size(self._observations)
        if not (self.view.observation_maps or self.view.is_stepped):
            space = self.view.encoding.observation_space()
            assert isinstance(space, Box)
            _require_inside(space, self._observations)

    def _check_masks_in_own_episodes(self) -> None:
        """Do nothing, since it knows only the observations that it was given."""

    def _states(self, x: Ints, y: Ints, generation: Ints | int) -> Ints:
        return np.column_stack(self._lookup.states(take(self._observations, x)))

    def _inputs(self, x: Ints, y: Ints, generation: Ints | int) -> tuple[Any, dict[str, Any]]:
        view = self.view
        names = self._extra_inputs
        extras = {}
        rows = take(self._observations, x)
        has_info = view.is_stepped or view.model.timed
        if "action_masks" in names or ("info" in names and has_info):
            extras = view.extras(names, *self._states(x, y, generation).T)
        elif "episode_start" in names:
            start = take(self._lookup.start, np.zeros_like(x))
            extras = {"episode_start": same_rows(rows, start)}
        if view.to_arrays is not None:
            rows = map_arrays(view.to_arrays, rows)
        return rows, extras


def _require_inside(space: Box, observations: np.ndarray) -> None:
    outside = ((observations < space.low) | (observations > space.high)).any(axis=1)
    if outside.any():
        raise ValueError(
            f"this env cannot show the observation {observations[outside][0]}; pass the env that "
            "the data came from, with its wrappers"
        )
