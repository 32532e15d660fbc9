"""An estimate of the regret from logged states and actions."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from chlamydia_baselines.estimator.estimate import (
    RegretEstimate,
    episodes_in,
    estimate_of,
    first_of_each_member,
)
from chlamydia_baselines.estimator.recorder import split_finished
from chlamydia_baselines.exact.policy_values import ending_chances
from chlamydia_baselines.views.env_reader import EnvLike, view_of
from chlamydia_baselines.views.env_view import EnvView
from chlamydia_baselines.views.state_lookup import StateLookup
from chlamydia_env.encoding import Encoding
from chlamydia_env.support.arrays import Floats, Ints, to_numpy
from chlamydia_env.support.signals import interruptible


@interruptible()
def regret_from_arrays(
    env: EnvLike,
    observations: ArrayLike,
    actions: ArrayLike,
    terminated: ArrayLike,
    *,
    truncated: ArrayLike = False,
    next_observations: ArrayLike | None = None,
) -> RegretEstimate:
    """Estimate the regret from a rollout, such as one of JAX. Arrays are (steps, envs, ...).

    Each env gives the same number of finished episodes. Steps that only reset an env are skipped,
    and so is an episode that was under way when the arrays begin.

    Args:
        env: The env that was played. Only what is inside its wrappers counts.
        observations: Before each step, as that base env shows them; or its (x, y).
        actions: As they arrived at the base env.
        terminated: Whether each step ended its episode. For one env, its shape may be (steps,).
        truncated: Whether each step cut its episode short.
        next_observations: After each step and before any reset. Only truncated steps need them.

    Returns:
        The `regret` with its `interval`, as from `estimate_regret`.

    Raises:
        ValueError: If the shapes differ, a step does not follow from the one before it, or an env
            has finished no episode.

    Examples:
        >>> round(regret_from_arrays("threshold", [[1, 0], [2, 0]], [1, 0], [0, 1]).regret, 2)
        296.74
    """
    encoding, ended = view_of(env).encoding, to_numpy(terminated).astype(bool)
    if encoding.cells > 1:
        raise ValueError("with several cells, use estimate_regret, which plays a JAX env too")
    if ended.ndim not in (1, 2) or not ended.size:
        raise ValueError(f"terminated must have the shape (steps, envs), got {ended.shape}")
    shape = len(ended), ended.size // len(ended)

    def states_of(given: Any) -> Any:
        rows = to_numpy(given)
        if rows.shape[:-1] != ended.shape:
            raise ValueError(
                f"observations have the shape {rows.shape}, and terminated {ended.shape}"
            )
        is_own = rows.shape[-1] == encoding.observation_size and not encoding.hides_rbs
        if encoding.hides_rbs and (rows.shape[-1] < 2 or rows.min() < 0):
            raise ValueError("this env's observations hide the RBs; pass the states (x, y) instead")
        own = encoding if is_own else Encoding(encoding.model)
        states = StateLookup(EnvView.plain(own)).states(rows.reshape(ended.size, -1), ended=True)
        return np.reshape(states, (3, *shape))

    states, cut = states_of(observations), np.broadcast_to(to_numpy(truncated), ended.shape)
    p = encoding.probabilities(to_numpy(actions).reshape(-1), ended.size).reshape(shape)
    ended, later = ended.reshape(shape), np.roll(states, -1, axis=1)
    is_over = ended | cut.reshape(shape).astype(bool)
    if (is_over != ended).any() and next_observations is None:
        raise ValueError(
            "a truncated episode loses the value of its last state; pass next_observations"
        )
    nexts = later.copy() if next_observations is None else states_of(next_observations)
    if next_observations is not None:  # one flag may stand for both, but RBs show a truncation
        ended = ended & (nexts[0] < 2)
    nexts[0, ended] = 0
    is_real = states[0] > 0
    is_real[1:] &= ~(is_over[:-1] & (states[:, 1:] == nexts[:, :-1]).all(axis=0))
    follows = (
        (later[0] > 0) & (later[0] % 2 == 0) & (later[0] // 2 + later[1] == states[0] + states[1])
    )
    for step, member in np.argwhere((is_real & ~is_over & ~follows)[:-1])[:1]:
        raise ValueError(
            f"in env {member}, step {step + 1} cannot follow step {step}, which is marked neither "
            "terminated nor truncated; each flag belongs to the step that ends the episode"
        )
    is_impossible = (p == 0) | ((p == 1) & (later[1] != states[1]))
    for step, member in np.argwhere((is_real & ~is_over & is_impossible)[:-1])[:1]:
        raise ValueError(
            f"in env {member}, step {step} cannot have had p = {p[step, member]:g}; pass the "
            "actions as the base env got them, each beside the observation that it was chosen for"
        )
    _require_likely_ends(encoding, states[:, is_real], p[is_real], ended[is_real])
    is_real &= (is_over.cumsum(axis=0) > is_over) | (
        states[0, 0] == 1
    )  # or it began before the log
    nexts[0, -1] |= ~is_over[-1]  # it goes on
    clock, members = np.indices(shape)
    head = members, is_over.cumsum(axis=0) - is_over, clock, 0 * p, p, np.nan * p
    records = np.array([*head, *states, *nexts])[:, is_real]
    episodes = episodes_in(split_finished(records, is_over.sum(axis=0))[0], [encoding])
    counts = np.bincount(episodes["member"].astype(int), minlength=shape[1])
    if not counts.min():
        raise ValueError(f"env {counts.argmin()} has finished no episode; pass a longer rollout")
    return estimate_of(first_of_each_member(episodes, counts.min()))


def _require_likely_ends(encoding: Encoding, states: Ints, p: Floats, ended: Any) -> None:
    try:
        chances = ending_chances(encoding.model, states[0], states[1], p, states[2])
    except ValueError:  # the host is too large for that
        return
    if abs(ended.sum() - chances.sum()) > 6 * np.sqrt(chances @ (1 - chances).clip(0)) + 10:
        raise ValueError(
            f"{ended.sum()} of these steps are marked terminated, and this env would end about "
            f"{chances.sum():.0f}; pass the env that was played, and mark time limits as truncated"
        )
