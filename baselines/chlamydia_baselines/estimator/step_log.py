"""What a base env did. Recording is cheap, and may go on in another process."""

import hashlib
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any

import numpy as np

from chlamydia_baselines.exact.backup.state_tables import check_size, diagonal, new_table, slot
from chlamydia_baselines.views.base_env_check import scattered_states, unreliable_rate
from chlamydia_env.encoding import Encoding
from chlamydia_env.model.costs import costs_of
from chlamydia_env.model.death import DeathModel, StateDeath
from chlamydia_env.support.arrays import Floats, Ints

# A record is a column, for one step of one host. Once its episode is finished, IS_LAST stands in
# the place of EPISODE: it is 0, but in each host's last record it is 1 more than that number.
FIELDS = 12
HOST, EPISODE, CLOCK, PROBLEM, P, COST, X, Y, T, NEXT_X, NEXT_Y, NEXT_T = range(FIELDS)
IS_LAST, STATE, NEXT_STATE = EPISODE, slice(X, T + 1), slice(NEXT_X, NEXT_T + 1)


class StepLog:
    """A listener to a base env of `size` hosts."""

    follows_copies = True

    def __init__(self, encoding: Encoding, size: int, key: object) -> None:
        self.size, self.key, self._times = size, key, list[float]()
        self._problems: dict[Encoding, int] = {}  # each that was in force, and its number
        self._episodes = np.zeros(size, np.int64)
        self._steps: list[Any] = []
        self._note(encoding)
        self.step_costs = _step_costs(encoding)

    def on_reset(self, rows: Any, state: Any = None) -> None:
        self._episodes[rows] += 1
        if self._rates is not None and (self._sampled_rates() != self._rates).any():
            self._note(self._encoding)

    def on_step(self, encoding: Encoding, state: Any, p: Any, next_state: Any, cost: Any) -> None:
        if encoding is not self._encoding:
            self._note(encoding)
        self._times.append(perf_counter())  # which all processes of a machine share
        if isinstance(p, float):
            self._steps.append(
                (0, self._episodes.item(), 0, self._problem, p, cost, *state, *next_state)
            )
            return
        step = np.empty((FIELDS, self.size))
        head: Any = np.arange(self.size), self._episodes, 0, self._problem
        for row, values in zip(step, (*head, p, cost, *state, *next_state), strict=True):
            row[:] = values
        self._steps.append(step)

    def take(self) -> tuple[list[Encoding], Ints, list[float], list[Floats]]:
        """The problems by their numbers, each host's episode now, and new steps, with times."""
        steps, times, self._steps, self._times = self._steps, self._times, [], []
        is_batched = steps and isinstance(steps[0], np.ndarray)
        records = steps if is_batched else [np.reshape(steps, (-1, FIELDS)).T]
        return [*self._problems], self._episodes.copy(), times, records

    def _note(self, encoding: Encoding) -> None:
        self._encoding, self._rates, model = encoding, None, encoding.model
        if not model.timed:
            check_size(model.capacity)
            if not model.is_fixed:  # a user's function may change before its steps are valued
                self._rates, model = self._sampled_rates(), _Snapshot.of(model)
        problem = replace(encoding, model=model, observation="counts", cost=None)
        self._problem = self._problems.setdefault(problem, len(self._problems))

    def _sampled_rates(self) -> Any:
        model = self._encoding.model
        return model.rate(*scattered_states(model, np.random.default_rng(0), 256))


def _step_costs(encoding: Encoding) -> tuple[float, float]:
    """About the least and the most that a step can cost, which a sample of episodes may miss."""
    if encoding.cost is None:
        return 0.0, 0.0
    x, y, _ = scattered_states(encoding.model, np.random.default_rng(0), 4096)
    try:
        costs = costs_of(encoding.cost, np.append(x, 0 * x), np.append(y, y))
    except ValueError:  # it need be finite only where the policy goes
        return 0.0, 0.0
    return float(costs.min()), float(costs.max())


@dataclass(frozen=True)
class _Snapshot(StateDeath):
    """A death rate as it was, in the states that a step can lead to."""

    capacity: int
    digest: bytes
    table: Floats = field(compare=False, repr=False)
    is_fixed = True

    @classmethod
    def of(cls, model: DeathModel) -> "_Snapshot":
        if reason := unreliable_rate(model):
            raise ValueError(f"the optimum of this env is unknown: {reason}")
        table = new_table(model.capacity)
        for n in range(2, model.capacity):
            x = np.arange(2, n + 1, 2)
            diagonal(table, n)[1:] = model.rate(x, n - x)
        return cls(model.capacity, hashlib.sha256(table.data).digest(), table)

    def below_capacity(self, x: Any, y: Any) -> Any:
        return self.table[slot(x, y)]
