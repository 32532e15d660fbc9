"""Training one agent, with its exact score at checkpoints."""

import platform
import time
from collections.abc import Callable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from chlamydia_agents.agent import Agent, load
from chlamydia_agents.learners import Learner, build_learner, isolated, source_hash
from chlamydia_agents.runs import Run, RunSpec, stored_run
from chlamydia_agents.settings import agent_name, agent_settings
from chlamydia_baselines import evaluate
from chlamydia_baselines.forward import largest_return
from chlamydia_baselines.policies import actor
from chlamydia_baselines.storage import model_identity
from chlamydia_baselines.view import view_of
from chlamydia_env import make_env
from chlamydia_env.checks import known_keys, whole_number
from chlamydia_env.encoding import ENCODING_KEYWORDS
from chlamydia_env.files import PathLike, check_writable
from chlamydia_env.imports import require_extra
from chlamydia_env.keywords import live_keywords, stored_keywords
from chlamydia_env.progress import progress_bar
from chlamydia_env.scenarios import MODEL_KEYWORDS, Scenario

CHECKPOINTS = 8
_LIBRARIES = (
    "chlamydia-env",
    "gymnasium",
    "numpy",
    "numba",
    "torch",
    "stable-baselines3",
    "sb3-contrib",
)


def plan_run(
    agent: str,
    problem: Mapping[str, Any],
    seed: int,
    changes: Mapping[str, Any],
    checkpoints: int = CHECKPOINTS,
    name: str | None = None,
) -> RunSpec:
    """Check a run as far as that can be done without training."""
    require_extra("agents")
    known_keys("key in a scenario", problem, ["scenario", *MODEL_KEYWORDS])
    problem = stored_keywords(**problem)
    settings = agent_settings(agent, problem["scenario"], **changes)
    model = view_of(make_env(**live_keywords(problem), **settings.env)).model
    largest_return(model)  # refuses a model too large to score
    spec = RunSpec(
        agent=name or agent_name(agent),
        settings=settings,
        problem=problem,
        seed=whole_number("seed", seed, 0, 2**32 - 1),
        checkpoints=whole_number("checkpoints", checkpoints, 1, 1000),
        model=model_identity(model),
        source_hash=source_hash(settings.algorithm),
    )
    if spec.source_hash is None:  # a user's class that fails is one failed run, not a bad plan
        with isolated(spec.seed):
            build_learner(settings, spec.env_keywords(), spec.seed)
    return spec


def execute(
    spec: RunSpec, progress: Callable[[int], None] = lambda steps: None
) -> tuple[Run, dict[str, np.ndarray]]:
    """Train, touching no file. The scores are only recorded: the final policy is the result."""
    if source_hash(spec.settings.algorithm) != spec.source_hash:
        raise ValueError(
            f"{spec.settings.algorithm} is not the code that this run was planned with"
        )
    keywords, budget = spec.env_keywords(), spec.settings.steps
    view = view_of(make_env(**keywords))
    # Checkpoints crowd towards the start, where the regret falls fastest.
    due = [budget * (i / spec.checkpoints) ** 2 for i in range(1, spec.checkpoints)]
    curve: list[dict[str, float]] = []
    steps_done = 0

    def checkpoint(policy: Learner, steps: int) -> dict[str, float]:
        result = evaluate(policy, view).summary()
        curve.append({"steps": steps} | {key: result[key] for key in ("expected_return", "regret")})
        return result

    def report(steps: int) -> None:
        nonlocal steps_done
        steps_done = int(steps)
        progress(steps_done)
        if due and due[0] <= steps_done < budget:
            due[:] = [mark for mark in due if mark > steps_done]
            checkpoint(learner, steps_done)

    with isolated(spec.seed):
        start = time.process_time()
        learner = build_learner(spec.settings, keywords, spec.seed)
        learner.learn(budget, report)
        weights = _numeric(learner.get_weights())
        result = checkpoint(learner, max(steps_done, budget))
        seconds = time.process_time() - start
        _check_reloads(spec, learner, weights, view.observe)
    versions = {"python": platform.python_version()} | {name: version(name) for name in _LIBRARIES}
    uses_model = bool(getattr(learner, "uses_model", False))
    return Run(spec, uses_model, result, curve, round(seconds, 1), versions), weights


def _numeric(weights: Mapping[str, Any]) -> dict[str, np.ndarray]:
    arrays = {str(name): np.asarray(value) for name, value in weights.items()}
    for name, array in arrays.items():
        if array.dtype.kind not in "fiub":
            raise TypeError(f"get_weights() must return numeric arrays, and {name!r} is not one")
    return arrays


def _check_reloads(
    spec: RunSpec, learner: Learner, weights: Mapping[str, Any], observe: Any
) -> None:
    """A stored score must be that of the stored weights."""
    twin = build_learner(spec.settings, spec.env_keywords(), spec.seed)
    twin.set_weights(weights)
    x = np.arange(1, min(spec.model.get("capacity", 512), 512))
    observations = observe(x, 0 * x, 0 * x)
    if not np.array_equal(actor(learner)(observations), actor(twin)(observations)):
        raise ValueError(
            f"{spec.settings.algorithm} acts differently after set_weights(get_weights())"
        )


def train(
    agent: str | type = "ppo",
    scenario: Scenario = "balanced",
    *,
    out: PathLike,
    seed: int = 0,
    steps: int | None = None,
    settings: Mapping[str, Any] | None = None,
    checkpoints: int = CHECKPOINTS,
    progress: bool | None = None,
    **env_keywords: Any,
) -> Agent:
    """Train an agent into the folder `out`, or load it if that run is there already.

    `agent` is a preset, any Stable-Baselines3 or sb3-contrib algorithm, or a `Learner`.
    `settings` changes its `AgentSettings`, and the other keywords are the env's.
    """
    changes = dict(settings or {})
    if steps is not None:
        changes["steps"] = steps
    encoding = {key: env_keywords.pop(key) for key in ENCODING_KEYWORDS if key in env_keywords}
    changes["env"] = changes.get("env", {}) | encoding
    spec = plan_run(
        agent_name(agent), {"scenario": scenario, **env_keywords}, seed, changes, checkpoints
    )
    if stored_run(Path(out), spec) is None:
        check_writable(out)
        with progress_bar(f"{spec.agent} on {spec.scenario}", spec.settings.steps, progress) as bar:
            run, weights = execute(spec, bar)
        if stored_run(Path(out), spec) is None:  # another process may have used the folder since
            run.save(out, weights)
    return load(out)
