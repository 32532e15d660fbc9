"""A policy's score: exact if that can be had, and otherwise an estimate that says so."""

from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym

from chlamydia_baselines import NotExact, estimate_regret, evaluate
from chlamydia_env import ChlamydiaEnv, make_env
from chlamydia_env.support.user_warnings import warn

EPISODES, AT_A_CHECKPOINT = 4096, 1024
_BATCH = 256


def is_estimate(summary: Mapping[str, float]) -> bool:
    return "episodes" in summary


def score_interval(summary: Mapping[str, float]) -> list[float] | None:
    """Of an estimate, as shares of the optimum."""
    ends = [summary[name] for name in ("regret_high", "regret_low") if name in summary]
    return [
        (summary["optimal_return"] - x) / summary["continuous_optimal_return"] for x in ends
    ] or None


def score(
    policy: Any,
    view: Callable[[], Any] | None,
    env: Callable[[], Any],
    seed: int,
    episodes: int = EPISODES,
    deterministic: bool = True,
) -> dict[str, float]:
    """`view` gives what `evaluate` takes, or is None. `env` gives what episodes are played on."""
    if view and getattr(policy, "has_memory", False) is not True:
        try:
            return evaluate(policy, view(), deterministic=deterministic).summary()
        except NotExact as refusal:
            cause = refusal.reason
    else:
        cause = ""
    # Not the seed that it trains with, whose episodes it has seen.
    options: Any = {"seed": 2**32 + seed, "deterministic": deterministic, "progress": False}
    summary = estimate_regret(policy, env(), episodes, **options).summary()
    if cause:
        warn(f"its scores are estimated, and not exact: {cause.partition(';')[0]}")
    return summary


def score_of_learner(
    learner: Any, keywords: Mapping[str, Any], seed: int, episodes: int = EPISODES
) -> dict[str, float]:
    """One that says whether it has memory keeps that for each row of a batch. Others may not."""
    cells = ChlamydiaEnv(**keywords).encoding.cells

    def env() -> Any:
        if isinstance(getattr(learner, "has_memory", None), bool):
            return gym.make_vec("Chlamydia-v0", _BATCH, autoreset_mode="SameStep", **keywords)
        return make_env(**keywords)

    view = (lambda: make_env(**keywords)) if cells == 1 else None
    return score(learner, view, env, seed, max(episodes // cells, _BATCH))
