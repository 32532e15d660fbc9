"""The forward pass: probability mass pushed from (1, 0) to the ends of all episodes."""

from collections.abc import Callable, Generator, Iterator
from typing import NamedTuple

import numpy as np

from chlamydia_env.model.death import DeathModel
from chlamydia_env.support.arrays import Floats, Ints, concatenated
from .backup.action_mixture import Chooser, Mixture, Rows
from .backup.state_tables import BLOCK, check_size, new_table
from .forward_kernels import (
    MassTables,
    collect,
    for_kernels,
    push,
    push_in_order,
    successors,
    survive,
)
from .visits import Visits

NEGLIGIBLE_EBS = 1e-14  # a state that can add less than this to the return is dropped
MAX_TIMED_HORIZON = 23
MAX_STATES_PER_GENERATION = 20_000_000
_BATCH = 4096
_WIDEST_KEPT = 16  # points for each state, up to which the actions of a pass are kept
_ORDINARY_COST = 1e3  # up to this size, a cost is as little changed by dropped states as a return

# A chooser that returns None if it is not defined in all of these states.
PartialChooser = Callable[[Ints, Ints, int], Mixture | None]


class States(NamedTuple):
    """States with a living host, and the probability of each."""

    x: Ints
    y: Ints
    mass: Floats

    def where(self, rows: Rows) -> "States":
        return States(self.x[rows], self.y[rows], self.mass[rows])


class StateBatch(NamedTuple):
    """States that the policy was asked about together."""

    states: States
    generation: int  # 0 where it is not followed
    actions: Mixture


class Recording(NamedTuple):
    """What is kept of a finished pass."""

    visits: Visits
    expected_return: float
    actions: Mixture | None  # with a row for each visit, unless they would take too much memory


def negligible_with_costs(largest_cost: float) -> float:
    """Return the `negligible` with which a rare state is kept if its cost makes it matter."""
    return max(NEGLIGIBLE_EBS * _ORDINARY_COST / max(largest_cost, _ORDINARY_COST), 1e-290)


def largest_return(model: DeathModel) -> int:
    """Return the most EBs that an episode can end with, if the pass can hold that many."""
    if not model.timed:
        check_size(model.capacity)
        return model.capacity - 1
    if model.horizon > MAX_TIMED_HORIZON:
        raise ValueError(
            f"a death_time_pmf of length {model.horizon} is beyond the limit of "
            f"{MAX_TIMED_HORIZON} for exact evaluation; it can still be solved and simulated"
        )
    return 2 ** (model.horizon - 1)


class ForwardPass:
    """One pass of a policy's probability mass through the states.

    Call `run()`, or iterate over `batches()` or `generations()`. `returns` and `dropped` fill up
    meanwhile.

    Args:
        model: The death rate.
        choose: The policy. It is asked only about states that hold mass.
        negligible: A state that can add fewer EBs than this to the return is dropped.
        choose_ahead: The same policy, if it may also be asked about states that turn out to hold
            no mass. That saves most of the calls.
        gamma: A discount acts as a further risk of death, so the masses are discounted visits.
        starts: By default (1, 0). With several, a state may be listed more than once.
        cost: A function of (x, y), with which `batches()` adds up `expected_cost` too.
    """

    def __init__(
        self,
        model: DeathModel,
        choose: Chooser,
        negligible: float = NEGLIGIBLE_EBS,
        *,
        choose_ahead: PartialChooser | None = None,
        gamma: float = 1.0,
        starts: States | None = None,
        cost: Callable[[Ints, Ints], Floats] | None = None,
    ) -> None:
        self.model = model
        self._choose = choose
        self._choose_ahead = choose_ahead
        self._gamma = gamma
        self._cost = cost
        self.expected_cost: float | None = None
        self.expected_absolute_cost = 0.0  # which sets the rounding error of `expected_cost`
        largest = largest_return(model)
        self.returns = np.zeros(largest + 1)  # P(return = i)
        self.is_estimate = False  # whether a quadrature has an error that `dropped` does not cover
        self._masses = MassTables(np.empty(0), self.returns, np.zeros(1), negligible / largest)
        self._start = starts or States(np.array([1]), np.array([0]), np.array([1.0]))

    @property
    def dropped(self) -> float:
        """Return a bound on the mass that was lost or misplaced."""
        return float(self._masses.lost[0])

    @property
    def expected_return(self) -> float:
        return float(self.returns @ np.arange(len(self.returns)))

    def run(self) -> "ForwardPass":
        """Run the whole pass, and return it."""
        for _ in self.batches():
            pass
        return self

    def record(self) -> Recording:
        """Run the pass, and keep its states."""
        columns, kept = [], []
        for (x, y, mass), generation, actions in self.batches():
            columns.append((x, y, np.full(len(x), generation), mass, actions.mean))
            if actions.p.shape[1] <= _WIDEST_KEPT:
                kept.append(actions)
        forms = {tuple(part.shape[1:] for part in (one.p, *one.densities)) for one in kept}
        can_join = len(kept) == len(columns) and len(forms) == 1
        all_actions = Mixture.joined(kept) if can_join else None
        return Recording(Visits(*concatenated(columns)), self.expected_return, all_actions)

    def batches(self) -> Iterator[StateBatch]:
        """Yield every state that holds mass, with its probability: once, from a single start."""
        for batch in self.generations() if self.model.timed else self._diagonals():
            if self._cost is not None:
                self._add_costs(batch.states.where(batch.states.x > 1))  # no step shows the start
            yield batch
        if self._cost is not None:
            ebs = np.flatnonzero(self.returns)
            self._add_costs(States(np.zeros_like(ebs), ebs, self.returns[ebs]))

    def _add_costs(self, shown: States) -> None:
        assert self._cost is not None
        costs = self._cost(shown.x, shown.y)
        with np.errstate(over="ignore"):
            self.expected_absolute_cost += float(shown.mass @ np.abs(costs))
        if self.expected_absolute_cost == np.inf:
            raise ValueError("the sum of an episode's costs overflows; rescale the cost")
        self.expected_cost = (self.expected_cost or 0.0) + float(shown.mass @ costs)

    def generations(self) -> Iterator[StateBatch]:
        """Yield the states of generation 0, 1, ... It is slower, as a state can occur in many."""
        states = self._start
        generation = 0
        while len(states.x):
            survivors = []
            count = 0
            for part in self._parts(states):
                batch, arrivals = self._advance(part, generation)
                yield batch
                survivors.append(arrivals)
                count += len(arrivals.x)
                if count > MAX_STATES_PER_GENERATION:
                    raise ValueError(
                        f"generation {generation + 1} has more states than the limit of "
                        f"{MAX_STATES_PER_GENERATION} for exact evaluation"
                    )
            states = States(*map(np.concatenate, zip(*survivors, strict=True)))
            states = self._significant(states)
            states = states.where(np.argsort(states.x + states.y, kind="stable"))
            generation += 1

    def _diagonals(self) -> Iterator[StateBatch]:
        """Go block by block. Most states have all their mass when their block is reached."""
        capacity = self.model.capacity
        self._masses = self._masses._replace(arrived=new_table(capacity))
        for i in range(len(self._start.x)):
            yield from self._visit(self._start.where(slice(i, i + 1)))
        has_fed_itself = False
        for low in range(2, capacity, BLOCK):
            high = min(low + BLOCK, capacity)
            for n in range(low, high):
                if n == low:
                    known = self._settled(low, high)
                    may_feed_itself = has_fed_itself  # a guess, from the last block
                else:
                    known = self._settled(n, n + 1)
                    may_feed_itself = len(known.x) > 0
                if may_feed_itself and self._choose_ahead is not None:
                    ahead = _fed_within_block(low, high, n)
                    actions = self._ask_with(known, ahead)
                    if actions is not None:  # this one call covers the rest of the block
                        has_fed_itself = yield from self._visit_with(known, ahead, actions)
                        break
                yield from self._visit(known)

    def _settled(self, low: int, high: int) -> States:
        """Take the states with low ≤ x + y < high whose mass comes from below those diagonals."""
        x, y = collect(self._masses.arrived, low, high)
        if not len(x):
            return States(x, y, np.zeros(0))
        mass = survive(self._masses, x, y, self._death(x, y))
        return States(x, y, mass).where(mass > 0)

    def _visit(self, known: States) -> Iterator[StateBatch]:
        """Ask the policy about these states, and push their mass on."""
        if len(known.x):
            actions = self._ask(known.x, known.y, 0)
            push(self._masses, *known, actions)
            yield StateBatch(known, 0, actions)

    def _ask_with(self, known: States, ahead: tuple[Ints, Ints]) -> Mixture | None:
        """Return the actions of both sets of states, or None if those cannot be had at once."""
        assert self._choose_ahead is not None
        if not len(ahead[0]):
            return None
        actions = self._choose_ahead(np.append(known.x, ahead[0]), np.append(known.y, ahead[1]), 0)
        if actions is None:
            self._choose_ahead = None
        else:
            self.is_estimate |= actions.is_estimate
        return actions

    def _visit_with(
        self, known: States, ahead: tuple[Ints, Ints], actions: Mixture
    ) -> Generator[StateBatch, None, bool]:
        """Push the known states, and then those ahead. Return whether any of those held mass."""
        count = len(known.x)
        x = np.append(known.x, ahead[0])
        first, later = actions.where(slice(count)), actions.where(slice(count, None))
        if count:
            push(self._masses, *known, first)
            yield StateBatch(known, 0, first)
        points, gaussian, beta = for_kernels(later, x)
        mass = push_in_order(self._masses, *ahead, self._death(*ahead), points, gaussian, beta)
        held = mass > 0
        if held.any():
            yield StateBatch(States(*ahead, mass).where(held), 0, later.where(held))
        return bool(held.any())

    def _death(self, x: Ints, y: Ints, generation: int = 0) -> Floats:
        """Return the death rates, with the discount as a further risk."""
        rate = np.require(self.model.rate(x, y, generation), float, ["C", "W"])
        return rate if self._gamma == 1 else 1 - self._gamma * (1 - rate)

    def _ask(self, x: Ints, y: Ints, generation: int) -> Mixture:
        actions = self._choose(x, y, generation)
        self.is_estimate |= actions.is_estimate
        return actions

    def _significant(self, states: States) -> States:
        """Return the states with enough mass, and count the others as lost."""
        keep = states.mass >= self._masses.cutoff
        self._masses.lost[0] += states.mass.sum(where=~keep)
        return states.where(keep)

    @staticmethod
    def _parts(states: States) -> Iterator[States]:
        """Yield pieces of bounded size. A diagonal stays whole, so no successor comes twice."""
        total = states.x + states.y
        start = 0
        while start < len(total):
            end = int(total.searchsorted(total[min(start + _BATCH, len(total)) - 1], "right"))
            yield states.where(slice(start, end))
            start = end

    def _advance(self, states: States, generation: int) -> tuple[StateBatch, States]:
        """Take one step. Episodes that end go to `returns`, and the others come back."""
        actions = self._ask(states.x, states.y, generation)
        x, y, mass = successors(self._masses, *states, *for_kernels(actions, states.x))
        rate = self._death(x, y, generation + 1)
        np.add.at(self.returns, y, mass * rate)
        survivors = States(x, y, mass * (1 - rate)).where(rate < 1)
        return StateBatch(states, generation, actions), survivors


def _fed_within_block(low: int, high: int, done: int) -> tuple[Ints, Ints]:
    """Return a block's states above the diagonal `done` whose mass is from within it, by x + y."""
    steps, half = np.tril_indices(high - low, -1)
    x = 2 * (half + 1)
    n = low + steps
    wanted = (x <= n) & (n > done)
    return x[wanted], (n - x)[wanted]
