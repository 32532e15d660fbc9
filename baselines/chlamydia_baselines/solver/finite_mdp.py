"""The model as a finite MDP, for other solvers."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.special import gammaln, xlog1py, xlogy

from chlamydia_baselines.views.env_reader import EnvLike, view_of
from chlamydia_env.model.death import DeathModel
from chlamydia_env.model.transition import successor
from chlamydia_env.support.arrays import Floats, Ints
from chlamydia_env.support.signals import interruptible

MAX_TRANSITIONS = 100_000_000  # about 4 GB while the matrix is built


@dataclass(frozen=True, eq=False)
class FiniteMDP:
    """One row for each pair of a state and an action, as QuantEcon's `DiscreteDP` takes them.

    State 0 is the start, and the last state is the absorbing end. Rewards are expected rewards.
    """

    states: Ints  # rows of (x, y, generation); the generation is 0 unless death depends on it
    actions: Floats  # the grid of p
    state_indices: Ints
    action_indices: Ints
    rewards: Floats
    transitions: sparse.csr_matrix  # pairs × states
    horizon: int  # this many undiscounted backups give the optimum


@interruptible()
def export_mdp(env: EnvLike, actions: ArrayLike | None = None) -> FiniteMDP:
    """Write out the task as a finite MDP over a grid of p, for other solvers.

    Args:
        env: Any env that `solve` takes.
        actions: The grid of p. By default it is the env's own `action_levels`.

    Returns:
        The states that can follow (1, 0), with their rewards and a sparse matrix of transitions.

    Raises:
        ValueError: If there is no grid, or there would be more than 100 million transitions.

    Examples:
        >>> from chlamydia_env import make_env
        >>> export_mdp(make_env("threshold", capacity=4), [0, 1]).states[0].tolist()
        [1, 0, 0]
    """
    view = view_of(env)
    view.require_known_process()
    view.require_one_seen_host("export_mdp")
    model, levels = view.model, view.encoding.action_levels
    if actions is None and not levels:
        raise ValueError("give a grid of actions, such as np.linspace(0, 1, 11)")
    grid = np.linspace(0, 1, levels or 0) if actions is None else np.asarray(actions, float)
    if grid.ndim != 1 or not len(grid) or not ((grid >= 0) & (grid <= 1)).all():
        raise ValueError(f"actions must be a list of p in [0, 1], got {actions!r}")
    states = _living_states(model, len(grid))
    end, side = len(states), int(states[:, :2].max()) + 1
    index = np.full((states[:, 2].max() + 2, 2 * side, 2 * side), end, np.int32)
    index[states[:, 2], states[:, 0], states[:, 1]] = np.arange(end)

    rewards = np.zeros((end + 1, len(grid)))
    pair = np.arange(rewards.size, dtype=np.int32).reshape(rewards.shape)
    entries = [(pair[end], np.full(len(grid), end, np.int32), np.ones(len(grid)))]
    for x in np.unique(states[:, 0]):
        members = np.flatnonzero(states[:, 0] == x)
        j, p = np.arange(x + 1), grid[:, None]
        log_choose = gammaln(x + 1) - gammaln(j + 1) - gammaln(x - j + 1)
        pmf = np.exp(log_choose + xlogy(j, p) + xlog1py(x - j, -p))  # [action, j]
        later = states[members, 2:] + 1 if model.timed else 0
        rbs, ebs, age = np.broadcast_arrays(*successor(x, states[members, 1:2], j), later)
        ending = np.ones(rbs.shape)  # [state, j]
        ending[:, 1:] = model.rate(rbs[:, 1:], ebs[:, 1:], age[:, 1:])
        rewards[members] = (ending * ebs) @ pmf.T
        mass = pmf * (1 - ending)[:, None]
        mass[..., 0] = ending @ pmf.T  # j = 0 leads to the end, and so does every death
        state, action, divided = mass.nonzero()
        targets = index[age, rbs, ebs][state, divided]
        entries.append((pair[members[state], action], targets, mass[state, action, divided]))

    rows, columns, masses = map(np.concatenate, zip(*entries, strict=True))
    return FiniteMDP(
        states=np.vstack([states, [0, 0, 0]]),
        actions=grid,
        state_indices=np.repeat(np.arange(end + 1), len(grid)),
        action_indices=np.tile(np.arange(len(grid)), end + 1),
        rewards=rewards.ravel(),
        transitions=sparse.csr_matrix((masses, (rows, columns)), shape=(rewards.size, end + 1)),
        horizon=model.horizon,
    )


def _living_states(model: DeathModel, action_count: int) -> Ints:
    limits = {t: 2**t + 1 for t in range(1, model.horizon)} if model.timed else {0: model.capacity}
    transitions = action_count * sum(limit**3 // 12 + limit**2 // 4 for limit in limits.values())
    if transitions > MAX_TRANSITIONS:
        raise ValueError(
            f"this MDP would have up to {transitions:,} transitions, and the limit is "
            f"{MAX_TRANSITIONS:,}; use a smaller model or fewer actions"
        )
    even = [
        (x, n - x, t) for t, top in limits.items() for n in range(top) for x in range(2, n + 1, 2)
    ]
    return np.array([(1, 0, 0), *even])
