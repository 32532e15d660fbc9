"""Where a policy loses its EBs."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from chlamydia_baselines.adapters.actor import PolicyWrapper
from chlamydia_baselines.adapters.dispatch import Policy
from chlamydia_baselines.evaluator.evaluation import Evaluation, summarise
from chlamydia_baselines.exact.backup.action_mixture import Chooser, Mixture
from chlamydia_baselines.exact.backup.state_tables import slot
from chlamydia_baselines.exact.forward_pass import NEGLIGIBLE_EBS, ForwardPass, States
from chlamydia_baselines.exact.policy_values import PolicyValues
from chlamydia_baselines.exact.regret import regret_by_state
from chlamydia_baselines.exact.visits import Visits
from chlamydia_baselines.policy_checks.checked_policy import CheckedPolicy
from chlamydia_baselines.solver.reference_optima import reference_optimum
from chlamydia_baselines.views.env_reader import EnvLike
from chlamydia_env.support.argument_checks import whole_number
from chlamydia_env.support.arrays import Floats, Ints
from chlamydia_env.support.notebook_tables import html_table
from chlamydia_env.support.progress import progress_if_slow
from chlamydia_env.support.signals import interruptible

_MOST_STARTS = 1000  # for the values of more states, it is quicker to fill in all
_ROWS_IN_A_NOTEBOOK = 5
_FORMATS = {
    "x": "d",
    "y": "d",
    "generation": "d",
    "probability": ".4g",
    "p": ".3f",
    "optimal_p": ".3f",
    "regret": ".4f",
}


def compute_visits(
    checked: CheckedPolicy,
    negligible: float = NEGLIGIBLE_EBS,
    progress: Callable[[float], None] = lambda share: None,
) -> tuple[Visits, ForwardPass]:
    """Return a policy's visits with their regrets, and the finished pass that found them."""
    forward = checked.forward(negligible)
    optimum = reference_optimum(checked.model, checked.view.encoding.action_levels)
    return regret_by_state(forward, optimum, progress), forward


def known_actions(checked: CheckedPolicy, visits: Visits) -> Chooser:
    """Return the policy as a chooser that does not ask again about the states that it visited."""
    if checked.is_stochastic or checked.model.timed:
        return checked.choose
    order = np.argsort(slot(visits.x, visits.y))
    known_slots = slot(visits.x, visits.y)[order]
    known_p = visits.p[order]

    def choose(x: Ints, y: Ints, generation: int) -> Mixture:
        rows = known_slots.searchsorted(slot(x, y)).clip(max=len(known_slots) - 1)
        chosen = known_p[rows]
        is_new = known_slots[rows] != slot(x, y)
        if is_new.any():
            chosen[is_new] = checked.choose(x[is_new], y[is_new], generation).mean
        return Mixture.certain(chosen)

    return choose


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """A policy's score, and where its regret arises.

    Attributes:
        evaluation: The score, as `evaluate` gives it.
        visits: Columns with a row for each state that the policy visits.
    """

    evaluation: Evaluation
    visits: Visits
    _values: PolicyValues
    _subject: CheckedPolicy | None = None  # the pickles of 0.1.0 have none
    _is_pending: bool = False  # whether `_values` is still to be filled
    _progress: bool | None = None

    @cached_property
    def visit_probability(self) -> Floats:
        """Entry [x, y] is the chance that an episode acts in that state. None does so twice."""
        return self._by_state(self.visits.probability)

    @cached_property
    def state_regret(self) -> Floats:
        """Entry [x, y] is the EBs that are lost in that state. The array sums to the regret."""
        return self._by_state(self._regrets)

    def value(self, x: ArrayLike, y: ArrayLike, generation: ArrayLike = 0) -> Any:
        """Return the policy's own V: the expected sum of the env's rewards to come, in EBs.

        For an odd x, other than at (1, 0), this asks the policy again.
        """
        values = self._all_values
        with self._checking():
            return values.value(x, y, generation)

    def q(self, x: ArrayLike, y: ArrayLike, p: ArrayLike, generation: ArrayLike = 0) -> Any:
        """Return the policy's own Q: the value of playing p now, and the policy from then on."""
        return self._all_values.q(x, y, p, generation)

    def costliest(self, count: int = 10) -> list[dict[str, float]]:
        """Return the states with the most regret, each with its row of `visits` and its value."""
        rows = self._costliest_rows(whole_number("count", count))
        columns = {name: getattr(self.visits, name)[rows] for name in _FORMATS}
        columns["value"] = self._visited_values(columns["x"], columns["y"], columns["generation"])
        return [
            {name: column[i].item() for name, column in columns.items()} for i in range(len(rows))
        ]

    @property
    def _regrets(self) -> Floats:
        assert self.visits.regret is not None
        return self.visits.regret

    def _costliest_rows(self, count: int) -> Ints:
        return np.argsort(-self._regrets, kind="stable")[:count]

    @cached_property
    def _all_values(self) -> PolicyValues:
        if self._is_pending:
            with self._checking(), progress_if_slow("values", self._progress) as report:
                self._values.fill(report)
        return self._of_own_reward(self._values)

    def _checking(self) -> AbstractContextManager[CheckedPolicy | None]:
        return nullcontext() if self._subject is None else self._subject.checking()

    def _of_own_reward(self, values: PolicyValues) -> PolicyValues:
        """Return the values of the env's reward, given those of the terminal one."""
        if self._subject is not None and self._subject.view.encoding.reward == "dense":
            return values.with_dense_reward()
        return values

    def _visited_values(self, x: Ints, y: Ints, generation: Ints) -> Floats:
        """Return V. For a few states, it is enough to fill in those that they lead to."""
        if self._subject is None or not self._is_pending or not 0 < len(x) <= _MOST_STARTS:
            return self.value(x, y, generation)
        with self._subject.checking() as checked:
            choose = known_actions(checked, self.visits)
            values = PolicyValues(checked.model, choose)
            starts = States(x, y, np.ones(len(x)))
            values.fill_visited(ForwardPass(checked.model, choose, starts=starts).record(), 0.0)
            return self._of_own_reward(values).value(x, y)

    def _by_state(self, column: Floats) -> Floats:
        model = self._values.model
        side = 2 ** (model.horizon - 1) + 1 if model.timed else model.capacity
        table = np.zeros((side, side))
        np.add.at(table, (self.visits.x, self.visits.y), column)
        return table

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if self._subject is None:  # the tables of 0.1.0 lack the start too
            start_value = np.array([self.evaluation.expected_return])
            self._values.store(np.array([1]), np.array([0]), 0, start_value)

    def _repr_html_(self) -> str:
        columns = dict(_FORMATS)
        if not self._values.model.timed:
            del columns["generation"]
        rows = [
            [format(getattr(self.visits, name)[row], form) for name, form in columns.items()]
            for row in self._costliest_rows(_ROWS_IN_A_NOTEBOOK)
        ]
        caption = f"The costliest states, of a regret of {self.evaluation.regret:.4f} EBs"
        return html_table(caption, rows, [name.replace("_", " ") for name in columns])

    def __repr__(self) -> str:
        return f"Diagnosis({self.evaluation}, {len(self.visits.x)} states visited)"


@interruptible()
def diagnose(
    policy: Policy, env: EnvLike, *, deterministic: bool = True, progress: bool | None = None
) -> Diagnosis:
    """Find out in which states a policy loses its EBs.

    Args:
        policy: Any policy that `evaluate` takes.
        env: Any env that `evaluate` takes.
        deterministic: If False, the policy's actions are sampled, as it does when it explores.
        progress: A long call shows its progress on standard error, unless this is False.

    Returns:
        The policy's `evaluation`, its `visits` with the regret of each, and its own V and Q.

    Raises:
        ValueError: If `evaluate` would refuse the policy or the env, or the capacity is above 8200.

    Examples:
        >>> [worst] = diagnose(lambda seen: seen[:, :1] < 4, "threshold").costliest(1)
        >>> worst["x"], worst["y"], round(worst["regret"])  # it converts far too early
        (4, 0, 295)
    """
    # The values must be those of the policy as it is now, so only a copy can be asked later.
    copied = policy._copy_if_slow() if isinstance(policy, PolicyWrapper) else None
    if copied is not None:
        policy = copied
    with CheckedPolicy(policy, env, deterministic).checking() as checked:
        values = PolicyValues(checked.model, checked.choose)
        with progress_if_slow("visits", progress) as report:
            visits, forward = compute_visits(checked, progress=report)
        is_pending = copied is not None and not checked.model.timed
        if not is_pending:
            with progress_if_slow("values", progress) as report:
                values.fill(report)
        return Diagnosis(summarise(forward, checked), visits, values, checked, is_pending, progress)
