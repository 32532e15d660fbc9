"""A user's rows, one env after another, and which of them follow one another in an episode."""

import numpy as np

from chlamydia_env.support.arrays import Floats, Ints

Flags = np.typing.NDArray[np.bool_]

_ROWS_TO_FIND_THE_ORDER = 2000


class Rollout:
    """The states and actions of some rows, and where their episodes end.

    Attributes:
        is_ordered: Whether the rows are in time order, as those of a replay batch are not.
        is_live: The rows that are steps of an episode. The others only reset their env.
        goes_on: The rows whose next row is the next step of the same episode.
        is_last_step: The rows at which the collection of an env's steps stopped.
        has_flags: The rows of which the user has said whether they terminated.
        episodes: A number for each row's episode. Without an order, each row has its own.
    """

    def __init__(
        self,
        states: Ints,
        p: Floats,
        steps: int,
        terminated: Floats | None,
        truncated: Floats | None,
    ) -> None:
        self.states, self.p = states, p
        x = states[0]
        self.is_live = x > 0
        self.is_last_step = np.arange(1, len(x) + 1) % steps == 0
        self.goes_on = _is_followed(states, 1) & ~self.is_last_step
        self.is_ordered = self._mostly_goes_on(steps)
        if not self.is_ordered:
            if 1 < steps < len(x):
                raise ValueError(
                    "these rows are not in time order; pass (steps, envs, ...), or flat arrays"
                )
            self.goes_on[:] = False
            self.is_last_step[:] = False

        unknown = np.full(len(x), np.nan)
        flags = np.array([unknown if one is None else one for one in (terminated, truncated)])
        if self.is_ordered:
            flags = self._aligned(flags)
        self.has_flags = self.is_live & ~np.isnan(flags[0])
        self.terminated = self.is_live & (flags[0] == 1)
        self.truncated = self.is_live & (flags[1] == 1)
        if self.is_ordered:
            self._mark_the_ends(knows_truncations=truncated is not None)
        self.episodes = np.cumsum(~np.roll(self.goes_on, 1))

    def _mostly_goes_on(self, steps: int) -> bool:
        x = self.states[0]
        should_follow = max((x > 1).sum() - len(x) // steps, 1)
        by_chance = 0
        if steps == len(x):
            by_chance = _is_followed(self.states, len(x) // 3 + 7).sum()
        return bool(2 * self.goes_on.sum() > should_follow + by_chance)

    def _aligned(self, flags: Floats) -> Floats:
        """Return the flags in the rows of their own steps. Some loops store them a row off."""
        ends, is_set = self.is_live & ~self.goes_on, (flags == 1).any(axis=0)
        shift = max(0, -1, 1, key=lambda by: (np.roll(is_set, by) == ends).sum())
        return self.shifted(flags, shift)

    def shifted(self, values: Floats, by: int) -> Floats:
        """Return the values moved to later rows by −1, 0 or 1, with NaN where an env has none."""
        if by == 0:
            return values
        is_left_empty = self.is_last_step if by < 0 else np.roll(self.is_last_step, 1)
        return np.where(is_left_empty, np.nan, np.roll(values, by, axis=-1))

    def _mark_the_ends(self, knows_truncations: bool) -> None:
        # After a truncation, the step that only resets the env shows a state that could go on.
        before_a_reset = self.goes_on & self.truncated & ~np.roll(self.goes_on, -1)
        self.goes_on &= ~before_a_reset
        self.is_live &= ~np.roll(before_a_reset, 1)
        self.has_flags &= self.is_live

        # An end without a flag is a time limit, or the seam between two envs in a flat array.
        is_unflagged = self.is_live & ~(self.goes_on | self.terminated | self.truncated)
        if knows_truncations:
            self.is_last_step |= is_unflagged & self.has_flags
        else:
            self.is_last_step |= is_unflagged & (np.roll(self.states[0], -1) > 1)
            self.truncated |= is_unflagged & self.has_flags & ~self.is_last_step

    def repeats(self) -> float:
        """Return how often a row's step is among the rows, since replay batches hold some twice."""
        if self.is_ordered:
            return 1.0
        is_telling = (self.states[0] == 1) & (self.p > 0) & (self.p < 1)
        counts = np.unique(self.p[is_telling], return_counts=True)[1]
        # Discrete actions repeat anyway. A batch as large as its buffer has 2.
        return counts @ counts / counts.sum() if len(counts) > 100 else 2.0

    def sizes(self) -> Ints:
        """Return the k of each row for which 2^(k − 1) < x ≤ 2^k."""
        return np.ceil(np.log2(self.states[0].clip(1))).astype(int)


def time_order(states: Ints, shape: tuple[int, ...]) -> Ints:
    """Return the indices of the rows as an array of (envs, steps).

    A flat array may be a rollout of (steps, envs) that was reshaped, which its states show.
    """
    count = states.shape[1]
    if len(shape) == 2:
        return np.arange(count).reshape(shape).T

    later_steps = np.flatnonzero(states[0] > 1)
    later_steps = later_steps[:: 1 + len(later_steps) // _ROWS_TO_FIND_THE_ORDER]

    def share_that_follows(envs: int) -> float:
        rows = later_steps[later_steps >= envs]
        return _leads_to(states[:, rows - envs], states[:, rows]).sum() / max(len(rows), 1)

    candidates = np.arange(1, count // 4 + 1)
    envs = max(candidates[count % candidates == 0], key=share_that_follows, default=1)
    if share_that_follows(envs) < 1:
        envs = 1
    return np.arange(count).reshape(-1, envs).T


def _is_followed(states: Ints, lag: int) -> Flags:
    return _leads_to(states, np.roll(states, -lag, axis=1))


def _leads_to(states: Ints, later_states: Ints) -> Flags:
    """Return whether one step that ends no episode can lead from each state to its later one."""
    (x, y, _), (later_x, later_y, _) = states, later_states
    return (x > 0) & (later_x > 1) & (later_x // 2 + later_y == x + y)
