"""Where a policy loses its EBs.

The regret is a sum over states (the performance difference lemma):

    V*(1, 0) − V(1, 0) = Σ P(visit s)·(V*(s) − Q*(s, the policy's action in s)).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from chlamydia_baselines.adapters.dispatch import Policy
from chlamydia_baselines.evaluator.evaluation import Evaluation, summarise
from chlamydia_baselines.evaluator.forward_pass import NEGLIGIBLE_EBS, ForwardPass
from chlamydia_baselines.evaluator.policy_checks.checked_policy import CheckedPolicy
from chlamydia_baselines.evaluator.policy_values import PolicyValues
from chlamydia_baselines.solver.solution import reference_solution
from chlamydia_baselines.views.env_reader import EnvLike
from chlamydia_env.support.argument_checks import whole_number
from chlamydia_env.support.arrays import Floats, Ints


class Visits(NamedTuple):
    """Columns with one row for each state that the policy visits."""

    x: Ints
    y: Ints
    generation: Ints  # 0 unless death depends on it
    probability: Floats
    p: Floats  # the policy's; its mean if the policy is random
    optimal_p: Floats
    regret: Floats


def compute_visits(
    checked: CheckedPolicy, negligible: float = NEGLIGIBLE_EBS
) -> tuple[Visits, ForwardPass]:
    forward = checked.forward(negligible)
    solution = reference_solution(checked.model, checked.view.encoding.action_levels)
    columns = []
    for (x, y, mass), t, actions in forward.batches():
        generation = np.full(len(x), t)
        loss = solution.value(x, y, generation) - solution.backup(x, y, generation, actions)
        optimal_p = solution.action(x, y, generation)
        columns.append((x, y, generation, mass, actions.mean, optimal_p, mass * loss.clip(0)))
    return Visits(*map(np.concatenate, zip(*columns, strict=True))), forward


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """A policy's score, and where its regret arises."""

    evaluation: Evaluation
    visits: Visits
    _values: PolicyValues
    _subject: CheckedPolicy

    @cached_property
    def visit_probability(self) -> Floats:
        """[x, y]: the probability that an episode acts in this state. None does so twice."""
        return self._by_state(self.visits.probability)

    @cached_property
    def state_regret(self) -> Floats:
        """[x, y]: the EBs lost in this state. The array sums to the regret."""
        return self._by_state(self.visits.regret)

    def value(self, x: ArrayLike, y: ArrayLike, generation: ArrayLike = 0) -> Any:
        """The policy's own V. For odd x, other than at (1, 0), this asks the policy again."""
        with self._subject.checking():
            return self._values.value(x, y, generation)

    def q(self, x: ArrayLike, y: ArrayLike, p: ArrayLike, generation: ArrayLike = 0) -> Any:
        """The policy's own Q: p now, and the policy from then on."""
        return self._values.q(x, y, p, generation)

    def costliest(self, count: int = 10) -> list[dict[str, float]]:
        """The states with the most regret: the columns of `visits`, and the policy's own value."""
        rows = np.argsort(-self.visits.regret, kind="stable")[: whole_number("count", count)]
        columns = {name: column[rows] for name, column in self.visits._asdict().items()}
        columns["value"] = self.value(columns["x"], columns["y"], columns["generation"])
        return [
            {name: column[i].item() for name, column in columns.items()} for i in range(len(rows))
        ]

    def _by_state(self, column: Floats) -> Floats:
        model = self._values.model
        side = 2 ** (model.horizon - 1) + 1 if model.timed else model.capacity
        table = np.zeros((side, side))
        np.add.at(table, (self.visits.x, self.visits.y), column)
        return table

    def __repr__(self) -> str:
        return f"Diagnosis({self.evaluation}, {len(self.visits.x)} states visited)"


def diagnose(policy: Policy, env: EnvLike, *, deterministic: bool = True) -> Diagnosis:
    """The visits, values and regret of a policy, state by state. Arguments as in `evaluate`."""
    with CheckedPolicy(policy, env, deterministic).checking() as checked:
        values = PolicyValues(checked.model, checked.choose)
        visits, forward = compute_visits(checked)
        values.fill()
        return Diagnosis(summarise(forward, checked), visits, values, checked)
