"""From observations back to the states that they stand for."""

from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chlamydia_baselines.views.env_view import EnvView
from chlamydia_env.model.death import MAX_COUNT, DeathModel
from chlamydia_env.support.arrays import Floats, Ints, arrays_in, batch_size, map_arrays, to_numpy

MOST_STATES = 5_000_000
_SMALL = 64  # the x + y below which states are quickly listed
_LEAST_KNOWN_SHARE = 0.1  # fewer observations may match by chance
_ROUNDING = 2e-6  # relative, of an observation that was stored in float32

# Some states, a KDTree of their observations, and the scale of each column in that tree.
_Table = tuple[Ints, Any, Floats]


class StateLookup:
    """Finds states by inverting the encoding, or behind wrappers in a table of all states."""

    def __init__(self, view: EnvView) -> None:
        self._view = view
        self._tables: dict[tuple[int, int], _Table] = {}

    def checked(self, observations: Any) -> Any:
        """Return the batch in the shapes and dtypes that the env shows."""
        return map_arrays(_like, self.start, observations)

    def states(self, observations: Any, ended: bool = False) -> tuple[Ints, Ints, Ints]:
        """Return x, y and the generation. With `ended`, a final observation gives x = 0."""
        self._view.require_one_seen_host("finding the states of observations")
        rows = _as_rows(self.checked(observations))
        states, is_state = self._look_up(rows) if self._view.hides_state else self._invert(rows)
        if not is_state.all():
            raise self._no_state(rows[is_state.argmin()])
        if not ended and not states[:, 0].all():
            row = rows[states[:, 0].argmin()]
            raise ValueError(
                f"the observation {row} is the last of an episode, where no policy acts"
            )
        x, y, generation = states.T
        return x, y, generation

    def known_states(self, observations: Any) -> tuple[Ints, NDArray[np.bool_]]:
        """Return the rows x, y and generation, and where they are known. This is always quick.

        Behind wrappers it knows only small states, and only those that look like no other.
        """
        count = batch_size(observations)
        rows = None
        with suppress(LookupError, TypeError, ValueError):  # they are another env's
            rows = _as_rows(self.checked(observations))
        if rows is None or not self._view.encoding.shows_one_state:
            return np.zeros((3, count), np.int64), np.zeros(count, bool)
        if self._view.hides_state:
            states, tree, scale = self._table(step=2, below=_SMALL)
            near, nearest = tree.query(rows / scale, 2, p=np.inf, distance_upper_bound=1e-5)
            is_known = (near[:, 0] < _ROUNDING) & np.isinf(near[:, 1])
            states = states[np.where(is_known, nearest[:, 0], 0)]
        else:
            states, is_known = self._invert(rows)
        return states.T, is_known & (is_known.mean() > _LEAST_KNOWN_SHARE)

    @cached_property
    def start(self) -> Any:
        """The first observation of every episode, as a batch of one."""
        return map_arrays(to_numpy, self._view.observe(np.array([1]), np.array([0]), 0))

    def _invert(self, rows: Floats) -> tuple[Ints, NDArray[np.bool_]]:
        encoding, model = self._view.encoding, self._view.model
        with np.errstate(all="ignore"):
            x, y, generation = encoding.states(rows)
            again = encoding.observe(x, y, generation)
        is_state = np.isclose(rows, again, _ROUNDING, _ROUNDING).all(axis=1)
        is_state &= (x >= 0) & (y >= 0) & (generation >= 0)
        if model.timed:
            is_state &= np.where(x > 0, generation < model.horizon, generation <= model.horizon)
        else:
            is_state &= np.where(x > 0, x + y < model.capacity, y < model.capacity)
        return np.column_stack([x, y, generation]), is_state

    def _look_up(self, rows: Floats) -> tuple[Ints, NDArray[np.bool_]]:
        states, tree, scale = self._table(step=2)
        distances, nearest = tree.query(rows / scale, k=2, p=np.inf)
        if (distances[:, 0] > _ROUNDING).any():  # an episode may have started with an odd x
            states, tree, scale = self._table(step=1)
            distances, nearest = tree.query(rows / scale, k=2, p=np.inf)
        is_state = distances[:, 0] <= _ROUNDING
        # Rounding may have moved it as far again from the state that it really stands for.
        is_ambiguous = is_state & (distances[:, 1] <= 3 * distances[:, 0])
        if is_ambiguous.any():
            i = is_ambiguous.argmax()
            first, second = (tuple(states[k, :2].tolist()) for k in nearest[i])
            raise ValueError(
                f"the observation {rows[i]} stands for several states, such as {first} and {second}"
            )
        return states[nearest[:, 0]], is_state

    def _no_state(self, row: Floats) -> ValueError:
        cure = "pass the env that it came from, with its wrappers"
        if self._view.hides_state:
            cure += (
                ". A normaliser that still learns shows each step with other statistics, so stop "
                "it before collecting: set update_running_mean = False, or for VecNormalize "
                "training = False. Leave out any observation that it clipped"
            )
        return ValueError(f"the observation {row} stands for no state of this env; {cure}")

    def _table(self, step: int, below: int = MAX_COUNT) -> _Table:
        if (step, below) not in self._tables:
            states = _all_states(self._view.model, step, below, not self._view.is_stepped)
            rows = _as_rows(map_arrays(to_numpy, self._view.observe(*states.T)))
            scale = np.abs(rows).max(axis=0).clip(1e-30)
            from scipy.spatial import KDTree  # slow to import, and seldom needed

            self._tables[step, below] = states, KDTree(rows / scale, balanced_tree=False), scale
        return self._tables[step, below]


def _all_states(model: DeathModel, step: int, below: int, with_ends: bool) -> Ints:
    """Return the start, and each state whose x is a multiple of `step` and x + y below `below`."""
    limits = [2**t + 1 for t in range(model.horizon)] if model.timed else [model.capacity]
    limits = [min(limit, below) for limit in limits]
    if sum(limit**2 // 4 for limit in limits) > MOST_STATES:
        raise ValueError(
            f"to find states from wrapped observations, an env may have at most {MOST_STATES} "
            "states; pass the observations of the env inside the wrappers"
        )
    parts = [np.array([[1, 0, 0]])] if step > 1 else []
    for generation, limit in enumerate(limits):
        rows, y = np.nonzero(np.add.outer(np.arange(step, limit, step), np.arange(limit)) < limit)
        parts.append(np.column_stack([step * (rows + 1), y, np.full(len(y), generation)]))
        if with_ends:
            y = np.arange(limit)
            next_generation = generation + 1 if model.timed else 0
            parts.append(np.column_stack([np.zeros_like(y), y, np.full(limit, next_generation)]))
    return np.concatenate(parts)


def _as_rows(batch: Any) -> Floats:
    parts = [part.reshape(len(part), int(np.prod(part.shape[1:]))) for part in arrays_in(batch)]
    return np.hstack(parts, dtype=float)


def _like(example: np.ndarray, given: Any) -> np.ndarray:
    batch = to_numpy(given)
    if batch.shape[1:] != example.shape[1:] or not batch.ndim:
        wanted = ", ".join(["n", *map(str, example.shape[1:])])
        raise ValueError(f"expected observations of shape ({wanted}), got shape {batch.shape}")
    if not np.isfinite(batch).all():
        raise ValueError(f"an observation must be finite, got {batch[~np.isfinite(batch)][0]}")
    return batch.astype(example.dtype, copy=False)
