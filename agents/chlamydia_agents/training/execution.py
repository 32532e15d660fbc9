"""Training one agent, with its score at checkpoints."""

import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from chlamydia_agents.diagnostics.critic import critic_figures
from chlamydia_agents.learners.interface import SAMPLES, Learner
from chlamydia_agents.learners.registry import build_learner, uses_of
from chlamydia_agents.learners.seeding import seeded
from chlamydia_agents.learners.user_code import is_current
from chlamydia_agents.runs.scoring import AT_A_CHECKPOINT, EPISODES, score_of_learner
from chlamydia_agents.runs.training_run import Run, RunSpec
from chlamydia_agents.runs.versions import code_versions
from chlamydia_agents.training.tensorboard import logged_scalars, open_log
from chlamydia_baselines.adapters.player import Player
from chlamydia_baselines.views.env_reader import view_of
from chlamydia_baselines.views.env_view import EnvView
from chlamydia_env import make_env
from chlamydia_env.support.optional_imports import MAIN
from chlamydia_env.support.user_warnings import warn

_IN_A_CURVE = ("expected_return", "regret", "regret_low", "regret_high", "episodes")
_LOGGED_PARTS = 200  # of the budget: a learner's own metrics are logged once in each


def execute(
    spec: RunSpec,
    progress: Callable[[int], None] = lambda steps: None,
    tensorboard: Path | None = None,
    counted_steps: Callable[[], int] = lambda: 0,
    critic: bool = False,
) -> tuple[Run, dict[str, np.ndarray]]:
    """Train, storing nothing. The scores are only recorded: the final policy is the result.

    If the envs count their steps, `counted_steps` overrules a learner that reports fewer.
    """
    algorithm = spec.settings.algorithm
    if not (algorithm.startswith(MAIN) or is_current(algorithm, spec.source_hash)):
        raise ValueError(f"{algorithm} is not the code that this run was planned with")
    keywords, budget = spec.env_keywords(), spec.settings.steps
    view = view_of(make_env(**keywords))
    # Checkpoints crowd towards the start, where the regret falls fastest.
    due = [budget * (i / spec.checkpoints) ** 2 for i in range(1, spec.checkpoints)]
    curve: list[dict[str, float]] = []
    steps_done, versions = 0, code_versions(with_agents=True)

    def checkpoint(policy: Learner, steps: int, episodes: int = EPISODES) -> dict[str, float]:
        result = score_of_learner(policy, keywords, spec.seed, episodes)
        figures = {key: result[key] for key in _IN_A_CURVE if key in result}
        if critic and uses_of(policy) == SAMPLES:
            figures |= critic_figures(getattr(policy, "model", None), view)
        curve.append({"steps": steps} | figures)
        log(logged_scalars(result | figures), steps)
        return result

    def report(steps: int) -> None:
        nonlocal steps_done
        steps = max(int(steps), counted_steps())
        is_new_part = _LOGGED_PARTS * steps // budget > _LOGGED_PARTS * steps_done // budget
        if tensorboard and is_new_part and hasattr(learner, "metrics"):
            log(learner.metrics(), steps)
        steps_done = steps
        progress(steps_done)
        if due and due[0] <= steps_done < budget:
            due[:] = [mark for mark in due if mark > steps_done]
            checkpoint(learner, steps_done, AT_A_CHECKPOINT)

    with open_log(tensorboard) as log, seeded(spec.seed):
        start = time.process_time()
        learner = build_learner(spec.settings, keywords, spec.seed)
        learner.learn(budget, report)
        weights = _numeric(learner.get_weights())
        result = checkpoint(learner, max(steps_done, counted_steps() or budget))
        seconds = time.process_time() - start
        _check_reloads(spec, learner, weights, view)
    return Run(spec, uses_of(learner), result, curve, round(seconds, 1), versions), weights


def _numeric(weights: Mapping[str, Any]) -> dict[str, np.ndarray]:
    arrays = {str(name): np.asarray(value) for name, value in weights.items()}
    for name, array in arrays.items():
        if array.dtype.kind not in "fiub":
            raise TypeError(f"get_weights() must return numeric arrays, and {name!r} is not one")
    return arrays


def _check_reloads(
    spec: RunSpec, learner: Learner, weights: Mapping[str, Any], view: EnvView
) -> None:
    """A stored score must be that of the stored weights."""
    reloaded = build_learner(spec.settings, spec.env_keywords(), spec.seed)
    reloaded.set_weights(weights)
    x = np.arange(1, min(spec.model.get("capacity", 512), 512))
    y = x if view.encoding.hides_rbs else 0 * x
    observations = np.tile(view.observe(x, y, 0 * x), view.encoding.cells)
    answers = []
    for one in learner, reloaded:
        with seeded(spec.seed):  # a policy that is estimated may draw
            answers.append(Player(one, view.action_space, False)(observations, lambda _: x > 0))
    if not np.array_equal(*answers):
        raise ValueError(
            f"{spec.settings.algorithm} acts differently after set_weights(get_weights())"
        )


def warn_without_critic_figures(runs: Iterable[Run]) -> None:
    """For finished runs, which are not trained again when figures are asked for."""
    if any("critic_bias" not in run.curve[0] for run in runs if run.uses == SAMPLES):
        warn(
            "a run that was finished earlier has no figures for its critic; "
            "to record them, train into another folder"
        )
