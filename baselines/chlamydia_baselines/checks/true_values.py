"""What a critic should learn: a policy's discounted V and Q, in the env's own rewards."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from chlamydia_baselines.adapters.dispatch import Policy
from chlamydia_baselines.checks.check import check_rows
from chlamydia_baselines.checks.oracle import Oracle
from chlamydia_baselines.checks.report import CheckReport
from chlamydia_baselines.checks.rollout import time_order
from chlamydia_baselines.exact.backup.action_mixture import Mixture
from chlamydia_baselines.exact.backup.rewards import Rewards
from chlamydia_baselines.exact.backup.state_tables import slot, table_of
from chlamydia_baselines.exact.policy_values import PolicyValues, population_limits
from chlamydia_baselines.exact.visits import Visits
from chlamydia_baselines.policy_checks.checked_policy import CheckedPolicy
from chlamydia_baselines.views.env_reader import EnvLike
from chlamydia_baselines.views.env_view import EnvView
from chlamydia_baselines.views.probe_rollout import episode_states
from chlamydia_baselines.views.state_lookup import StateLookup
from chlamydia_env.model.costs import exact_cost
from chlamydia_env.support.argument_checks import positive_share, real_number
from chlamydia_env.support.arrays import Floats, Ints, arrays_in, as_kind_of, map_arrays, to_numpy
from chlamydia_env.support.progress import progress_if_slow
from chlamydia_env.support.signals import interruptible

_DROPPED_TAIL = 1e-14  # the mass that the backups and quadratures of an episode may leave out
_LARGEST_ERROR = 1e-4  # of the start's expected cost, or of 1 if that is larger


class TrueValues:
    """A policy's exact values, from `true_values`. Arguments broadcast as in NumPy.

    At every γ, a value is the sum of the env's own rewards from this state on, so it is 0 where
    the episode is over. `generation` matters only with an independent death time.

    Attributes:
        gamma: The discount.
        entropy: The weight of the entropy bonus.
    """

    _is_of_cost = False  # also of those that earlier releases pickled

    def __init__(
        self,
        checked: CheckedPolicy,
        gamma: float,
        entropy: float,
        progress: bool | None,
        cost: bool = False,
    ) -> None:
        self.gamma, self.entropy = gamma, entropy
        self._checked = checked
        self._lookup = StateLookup(checked.view)
        self._is_of_cost = cost
        rewards = self._rewards_at(gamma)
        self._values = policy_values(checked, rewards, entropy)
        with checked.checking(), progress_if_slow("true values", progress) as report:
            self._values.fill(report)
            if cost:
                _require_resolved(rewards, self._values.value(1, 0))
            # The policy's answers in these states later show whether it has changed.
            episodes = episode_states(checked.model, np.random.default_rng(0), 16, doubling=True)
            self._states = episodes[:-1].reshape(-1, 3)
            self._answers = checked.answers(self._states)
            if not checked.choose(*self._states.T).is_estimate:
                self.visits = self._visits()

    @cached_property
    def visits(self) -> Visits:
        """The states that the policy visits, and how often.

        Where that is costly, as for a squashed Gaussian, it is computed on first use. The policy
        must then be as it was.
        """
        with self._unchanged_policy():
            return self._visits()

    def value(self, x: ArrayLike, y: ArrayLike, generation: ArrayLike = 0) -> Any:
        """Return V, which includes this state's entropy bonus.

        After the start x is even. For an odd x the policy is asked, so it must be as it was.
        """
        rbs, ebs = np.asarray(x), np.asarray(y)
        is_numeric = rbs.dtype.kind in "fiu" and ebs.dtype.kind in "fiu"
        is_start = (rbs == 1) & (ebs == 0) & (np.asarray(generation) == 0)
        if not (is_numeric and ((rbs % 2 == 1) & ~is_start).any()):
            return self._values.value(x, y, generation)
        with self._unchanged_policy():
            return self._values.value(x, y, generation)

    def q(self, x: ArrayLike, y: ArrayLike, p: ArrayLike, generation: ArrayLike = 0) -> Any:
        """Return Q for playing p and then the policy, without this state's entropy bonus."""
        return self._values.q(x, y, p, generation)

    def advantage(self, x: ArrayLike, y: ArrayLike, p: ArrayLike, generation: ArrayLike = 0) -> Any:
        """Return Q − V."""
        return self.q(x, y, p, generation) - self.value(x, y, generation)

    def value_of(self, observations: Any) -> Floats:
        """Return V for a batch of observations, as the env shows them."""
        return self.value(*self._lookup.states(observations, ended=True))

    def q_of(self, observations: Any, actions: ArrayLike) -> Floats:
        """Return Q for a batch of observations, and an action for each, as the env takes them."""
        x, y, generation = self._lookup.states(observations, ended=True)
        p = self._checked.view.probabilities(to_numpy(actions), len(x))
        self._checked.actor.check_stored_actions(to_numpy(actions))
        return self.q(x, y, p, generation)

    def critic(self, observations: Any, actions: Any = None) -> Any:
        """Return V, or with actions Q, to put in the place of your own critic.

        Like a real critic, it is not 0 at an episode's last observation, so a missing mask shows.

        Args:
            observations: As the env shows them, with any leading axes, such as (steps, envs).
            actions: One for each, as the env takes them.

        Returns:
            An array of NumPy, torch or JAX, as the observations are, with their leading axes.

        Raises:
            ValueError: If an observation stands for no state, or the shapes do not fit.
        """
        shape, (x, y, t) = self._states_of(observations)
        if actions is None:
            values = self.value(x, y, t)
        else:
            rows = np.nan_to_num(_column("actions", actions, shape))
            values = self.q(x, y, self._checked.view.probabilities(rows, len(x)), t)
        values = np.where(x > 0, values, self._final_value()).reshape(shape)
        return as_kind_of(arrays_in(observations)[0], values)

    @interruptible()
    def check(
        self,
        observations: Any,
        actions: Any,
        *,
        advantages: Any = None,
        value_targets: Any = None,
        q_targets: Any = None,
        log_probs: Any = None,
        rewards: Any = None,
        terminated: Any = None,
        truncated: Any = None,
    ) -> CheckReport:
        """Test what your code computed with `critic` as its critic, and name what is wrong.

        Arrays are (steps, envs, ...) in time order, or flat for a replay batch. NaN skips a row.

        Args:
            observations: Before each step, as the env showed them.
            actions: As the env took them, or as they were drawn before a clip.
            advantages: Such as those of GAE, before any normalisation.
            value_targets: What a V network would be fitted to.
            q_targets: What a Q network would be fitted to. Their actions may be any policy's.
            log_probs: Of the actions, in the policy's own coordinates.
            rewards: As the env gave them. With the flags, they sharpen the test and name causes.
            terminated: As each step gave it.
            truncated: As each step gave it.

        Returns:
            A report, with `passed` and `causes`.

        Raises:
            ValueError: If there is no estimate, a shape is wrong, there are under 500 rows or
                all are in one state, an observation stands for no state, or the policy could not
                have taken an action.
        """
        estimates = {
            "advantages": advantages,
            "value_targets": value_targets,
            "q_targets": q_targets,
            "log_probs": log_probs,
        }
        if all(array is None for array in estimates.values()):
            raise ValueError(f"there is nothing to check; pass one of {', '.join(estimates)}")
        shape, states = self._states_of(observations)
        if len(shape) not in (1, 2):
            raise ValueError(
                f"observations must be (steps, envs, ...) or flat, got {shape} of them"
            )
        order = time_order(states, shape)
        by_env = order.ravel()

        outcomes = {"rewards": rewards, "terminated": terminated, "truncated": truncated}
        given = {}
        for name, array in (estimates | outcomes).items():
            if array is not None:
                given[name] = _column(name, array, shape)[by_env].astype(float)
                if np.isinf(given[name]).any():
                    raise ValueError(f"{name} must be finite, or NaN in the rows to skip")
        taken = _column("actions", actions, shape)[by_env]
        self._checked.actor.check_stored_actions(taken)
        with self._unchanged_policy():
            return check_rows(self._oracle(), states[:, by_env], taken, order.shape[1], given)

    def _oracle(self) -> Oracle:
        return Oracle(
            policy=self._checked,
            values=self._values,
            rewards=self._rewards_at(0),
            gamma=self.gamma,
            entropy_weight=self.entropy,
            final_value=self._final_value(),
        )

    def _states_of(self, observations: Any) -> tuple[tuple[int, ...], Ints]:
        """Return the leading axes of the observations, and the rows x, y and generation."""
        given = map_arrays(to_numpy, observations)
        first, example = arrays_in(given)[0], arrays_in(self._lookup.start)[0]
        shape = first.shape[: max(first.ndim - example.ndim + 1, 0)]
        rows = map_arrays(
            lambda array: array.reshape(math.prod(shape), *array.shape[len(shape) :]), given
        )
        return shape, np.array(self._lookup.states(rows, ended=True))

    def _rewards_at(self, gamma: float) -> Rewards:
        view = self._checked.view
        return _env_costs(view, gamma) if self._is_of_cost else env_rewards(view, gamma)

    def _final_value(self) -> float:
        """Return a number unlike 0 and the start's value, so that either mistake can be told."""
        return 1.5 * (abs(float(self.value(1, 0))) or 1.0)

    def _visits(self) -> Visits:
        visits = discounted = self._checked.forward().record().visits
        if self.gamma < 1:
            discounted = self._checked.forward(gamma=self.gamma).record().visits
        return visits._replace(discounted=_aligned(discounted, visits))

    @contextmanager
    def _unchanged_policy(self) -> Iterator[None]:
        with self._checked.checking() as checked:
            if not np.allclose(checked.answers(self._states), self._answers, 1e-6, 1e-6):
                raise ValueError(
                    "the policy has changed since these values were computed, and this needs "
                    "its actions; call true_values again"
                )
            yield

    def __repr__(self) -> str:
        return f"TrueValues(gamma={self.gamma}, entropy={self.entropy}, V(1, 0)={self.value(1, 0)})"


@interruptible()
def true_values(
    policy: Policy,
    env: EnvLike,
    *,
    gamma: float = 1.0,
    deterministic: bool = True,
    entropy: float = 0.0,
    cost: bool = False,
    progress: bool | None = None,
) -> TrueValues:
    """Compute a policy's V and Q in every state, which are the sums of the env's rewards to come.

    Args:
        policy: As for `evaluate`.
        env: As for `evaluate`. Its reward wrappers count, with normalisers as they are now.
        gamma: The discount, in (0, 1]. The first reward is not discounted.
        deterministic: If False, the values are those of the distribution that the policy samples.
        entropy: Each state adds this times the entropy of the policy's own distribution there.
        cost: If True, the env's costs take the place of its rewards, as for a cost critic.
        progress: A long call shows its progress on standard error, unless this is False.

    Returns:
        `value`, `q` and `advantage` for states, `value_of` and `q_of` for observations, `visits`,
            and `critic` and `check` to test your own code.

    Raises:
        ValueError: As `evaluate`; or if the rewards are unknown, or a bonus has no distribution.

    Examples:
        >>> truth = true_values(lambda seen: seen[:, :1] < 4, "threshold", gamma=0.5)
        >>> float(truth.value(1, 0))  # it doubles twice, and then gets 4 EBs
        1.0
    """
    gamma, entropy = positive_share("gamma", gamma), real_number("entropy", entropy)
    if cost not in (True, False):
        raise TypeError(f"cost is True or False here, got {cost!r}; the env says which cost it is")
    checked = CheckedPolicy(policy, env, deterministic)
    if entropy and not checked.is_stochastic:
        raise ValueError("an entropy bonus needs a distribution; pass deterministic=False")
    return TrueValues(checked, gamma, entropy, progress, cost)


def _column(name: str, given: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Return a flat array with one number for each observation."""
    array = to_numpy(given)
    if array.shape not in (shape, (*shape, 1)):
        raise ValueError(
            f"expected {name} of shape {shape}, as the observations, got {array.shape}"
        )
    return array.ravel()


def env_rewards(view: EnvView, gamma: float) -> Rewards:
    """Return the rewards that come out of the env's wrappers."""
    table = view.rewards(np.arange(max(population_limits(view.model)), dtype=float))
    if not np.isfinite(table).all():
        raise ValueError(f"this env's reward for {np.isfinite(table).argmin()} EBs is not finite")
    return Rewards.paid(table, view.encoding.reward == "dense", gamma)


def _env_costs(view: EnvView, gamma: float) -> Rewards:
    cost = exact_cost(view.encoding.cost)
    ebs = np.arange(max(population_limits(view.model)))
    table = table_of(cost, len(ebs))
    return Rewards(table[slot(0, ebs)], np.zeros(len(ebs)), gamma, on_arrival=table)


def _require_resolved(costs: Rewards, start_value: float) -> None:
    """Refuse costs that are so large that the tails which the backup drops could matter."""
    assert costs.on_arrival is not None
    error = _DROPPED_TAIL * np.abs(costs.on_arrival).max()
    if not (np.isfinite(start_value) and error <= _LARGEST_ERROR * max(abs(start_value), 1)):
        raise ValueError(
            "this env's costs are so large that states too rare to follow could decide its "
            "values; use costs of more equal sizes, and let a ban cost 1"
        )


def policy_values(
    checked: CheckedPolicy, rewards: Rewards, entropy: float = 0.0, fineness: float = 1.0
) -> PolicyValues:
    """Return empty tables for the policy's values, which the caller fills."""
    with_bonus = partial(_with_bonus, checked, entropy, fineness) if entropy else None
    choose = partial(checked.choose, fineness=fineness)
    return PolicyValues(checked.model, choose, rewards, with_bonus)


def _with_bonus(
    checked: CheckedPolicy, entropy: float, fineness: float, x: Ints, y: Ints, generation: int
) -> tuple[Mixture, Floats]:
    drawn, view = checked.distribution(x, y, generation), checked.view
    return drawn.mixture(view, x, fineness), entropy * drawn.entropy(view.action_space, len(x))


def _aligned(discounted: Visits, visits: Visits) -> Floats:
    """Return the discounted mass of each visited state, or 0 where it was negligible."""
    size = np.max(np.hstack([visits.states, discounted.states]), axis=1) + 1
    keys, own = (np.ravel_multi_index(one.states, size) for one in (visits, discounted))
    _, rows, own_rows = np.intersect1d(keys, own, assume_unique=True, return_indices=True)
    masses = np.zeros(len(keys))
    masses[rows] = discounted.probability[own_rows]
    return masses
