"""How wrong a Stable-Baselines3 agent's critic is, in EBs."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy.stats import wasserstein_distance

from chlamydia_agents.diagnostics.reward_scale import UnknownRewards, training_rewards
from chlamydia_agents.diagnostics.sb3_critics import critic_values, first_quantiles, why_no_target
from chlamydia_agents.runs.agent import Agent
from chlamydia_baselines.evaluator.forward_pass import Visited, largest_return
from chlamydia_baselines.evaluator.policy_checks.checked_policy import CheckedPolicy
from chlamydia_baselines.evaluator.policy_values import PolicyValues
from chlamydia_baselines.solver.solution import reference_solution
from chlamydia_baselines.views.env_reader import EnvLike, view_of
from chlamydia_env.support.argument_checks import real_number

_NEGLIGIBLE_EBS = 1e-10
_FINENESS = 0.7  # of the quadrature: its error is then still far below any critic's
_ENOUGH_VISITS = 1e-8  # rarer states change no figure, and their values lean on dropped states


@dataclass(frozen=True, eq=False)
class CriticError:
    """Means over states, weighted by visits, in final EBs. A positive bias is overestimation.

    Where no honest figure exists, `unavailable` says why and the figures are None.
    """

    unavailable: str | None = None
    target: str | None = None  # what the critic is compared with
    assumes_rewards: bool = False  # the model has no env, so the given one's rewards stand in
    bias: float | None = None  # learned − true value of the same policy
    rms_error: float | None = None
    bias_to_optimum: float | None = None  # learned − the optimal V or Q
    learned_at_start: float | None = None
    true_at_start: float | None = None
    by_state: dict[str, Any] = field(default_factory=dict, repr=False)
    wasserstein: float | None = None  # QR-DQN: from its quantiles at (1, 0) to the true returns

    def in_words(self) -> str:
        if self.unavailable:
            return f"No critic error: {self.unavailable}."
        words = (
            f"Against the true {self.target}, the critic has a bias of {self.bias:+.2f} EBs and an "
            f"RMS error of {self.rms_error:.2f}. Against the optimal values its bias is "
            f"{self.bias_to_optimum:+.2f}. At (1, 0) it says {self.learned_at_start:.2f}, "
            f"and the truth is {self.true_at_start:.2f}."
        )
        if self.wasserstein is not None:
            words += (
                f" Its quantiles there are a Wasserstein distance of {self.wasserstein:.2f} off."
            )
        if self.assumes_rewards:
            words += " This assumes that it trained on this env's rewards."
        return words

    def summary(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "by_state"}


def critic_error(
    agent: Any, env: EnvLike | None = None, *, reward_unit: float | None = None
) -> CriticError:
    """Compare a critic with the truth.

    Args:
        agent: An `Agent`, or a Stable-Baselines3 model.
        env: As for `evaluate`. An `Agent` has its own.
        reward_unit: The EBs that a reward of 1 stood for in training. By default it is measured
            on the env that the model trained on, or else on `env`.
    """
    if env is None and not isinstance(agent, Agent):
        raise TypeError("critic_error needs the env of a Stable-Baselines3 model")
    if reward_unit is not None:
        reward_unit = real_number("reward_unit", reward_unit, 1e-9)
    return measure_critic(agent, agent.make_env() if env is None else env, reward_unit)


def measure_critic(
    agent: Any, env: EnvLike, reward_unit: float | None = None, exploring: Visited | None = None
) -> CriticError:
    """`exploring` holds the states that the sampling policy visits, if they are known already."""
    model, view = agent.model if isinstance(agent, Agent) else agent, view_of(env)
    if isinstance(agent, Agent) and agent.run.uses_model:
        return CriticError("it was trained without a critic")
    reason = why_no_target(model)
    if reason:
        return CriticError(reason)
    try:
        rewards = training_rewards(model, env, reward_unit)
    except UnknownRewards as unknown:
        return CriticError(str(unknown))

    # An on-policy critic learns the value of the policy that explores; the others, the greedy one.
    on_policy = hasattr(model.policy, "predict_values")
    greedy = not on_policy and not hasattr(model, "ent_coef")
    optimal = reference_solution(view.model, view.encoding.action_levels)
    with CheckedPolicy(model, view, greedy).checking() as checked:
        choose = partial(checked.choose, fineness=_FINENESS)
        values = PolicyValues(view.model, choose)
        if greedy or exploring is None:
            visited = checked.forward(_NEGLIGIBLE_EBS, _FINENESS).visited()
        else:
            visited = exploring
        x, y, generation, weights, *_ = visited
        values.fill_visited(visited, _NEGLIGIBLE_EBS / largest_return(view.model))

        kept = weights >= _ENOUGH_VISITS
        x, y, weights, generation = x[kept], y[kept], weights[kept], generation[kept]
        observations = view.observe(x, y, generation)
        if on_policy:
            actions = None
            true, best = values.value(x, y, generation), optimal.value(x, y, generation)
        else:
            actions = checked.actor.act(observations)
            p = view.probabilities(actions, len(x))
            true, best = values.q(x, y, p, generation), optimal.q(x, y, p, generation)
        learned = rewards.unit * critic_values(model, observations, actions)
        quantiles, distance = first_quantiles(model, observations), None
        if quantiles is not None:
            shares = checked.forward().run().returns
            ebs = np.arange(len(shares))
            distance = float(wasserstein_distance(rewards.unit * quantiles, ebs, v_weights=shares))
    if rewards.are_dense:  # the critic counts only the EBs still to come
        learned += y
    return CriticError(
        target=f"{'V' if on_policy else 'Q'} of the {'greedy' if greedy else 'sampling'} policy",
        assumes_rewards=rewards.are_assumed,
        bias=float(np.average(learned - true, weights=weights)),
        rms_error=float(np.sqrt(np.average((learned - true) ** 2, weights=weights))),
        bias_to_optimum=float(np.average(learned - best, weights=weights)),
        learned_at_start=float(learned[0]),
        true_at_start=float(true[0]),
        by_state={"x": x, "y": y, "probability": weights, "learned": learned, "true": true},
        wasserstein=distance,
    )
