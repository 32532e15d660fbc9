"""Training one agent into a folder."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from chlamydia_agents.diagnostics.critic import check_critic_size
from chlamydia_agents.learners.presets import agent_name
from chlamydia_agents.runs.agent import Agent, load
from chlamydia_agents.runs.store import Claim, RunStore
from chlamydia_agents.runs.training_run import FORMAT, RECORD, RunSpec
from chlamydia_agents.training import run_specs
from chlamydia_agents.training.execution import execute, warn_without_critic_figures
from chlamydia_agents.training.stopping import stop_message
from chlamydia_agents.training.tensorboard import log_folder
from chlamydia_env.encoding import ENCODING_KEYWORDS
from chlamydia_env.model.scenarios import Scenario
from chlamydia_env.support.files import PathLike, check_writable, read_json
from chlamydia_env.support.progress import progress_bar
from chlamydia_env.support.signals import interruptible


@interruptible()
def train(
    agent: str | type = "ppo",
    scenario: Scenario = "balanced",
    *,
    out: PathLike,
    seed: int = 0,
    steps: int | None = None,
    settings: Mapping[str, Any] | None = None,
    checkpoints: int = run_specs.CHECKPOINTS,
    progress: bool | None = None,
    tensorboard: PathLike | None = None,
    critic: bool = False,
    **env_keywords: Any,
) -> Agent:
    """Train an agent into a run folder, or load it if that run is there already.

    Args:
        agent: A preset, any Stable-Baselines3 or sb3-contrib algorithm, or a `Learner`.
        scenario: As for `make_env`.
        out: The run folder.
        seed: It fixes the run.
        steps: The budget of env steps. By default, the preset's.
        settings: Changes to the agent's `AgentSettings`.
        checkpoints: How many scores to record.
        progress: Whether to show a bar. By default, in a terminal.
        tensorboard: A folder to log to, with the exact regret at each checkpoint.
        critic: Also record the critic's bias and error at each checkpoint, which takes longer.
        **env_keywords: Those of `ChlamydiaEnv`.

    Returns:
        The trained agent. Its `run` holds its settings and its scores.

    Raises:
        ValueError: If a setting is not valid, or the folder holds a run with other settings.

    Examples:
        >>> agent = train("learned-model", "threshold", out="runs/small", steps=2000, capacity=20)
        >>> agent.run.score > 0.9
        True
    """
    changes = dict(settings or {})
    if steps is not None:
        changes["steps"] = steps
    encoding = {key: env_keywords.pop(key) for key in ENCODING_KEYWORDS if key in env_keywords}
    changes["env"] = changes.get("env", {}) | encoding
    problem = {"scenario": scenario, **env_keywords}
    spec = run_specs.build_run_spec(agent_name(agent), problem, seed, changes, checkpoints)
    run_specs.checked_run(spec)

    folder = Path(out)
    store = RunStore()  # of this folder alone, and not of all that may be below it
    if store[folder].holds(spec):
        agent_there = load(folder)
        if critic:
            warn_without_critic_figures([agent_there.run])
        return agent_there

    _check_before_training(spec, folder, critic)
    logs = None if tensorboard is None else log_folder(Path(tensorboard), folder)
    again = "this run was not finished, and the same command or call starts it again"
    with stop_message(lambda: again), store:
        if store.claim(folder, spec, wait=True) is Claim.OURS:
            label = f"{spec.agent} on {spec.scenario}"
            with progress_bar(label, spec.settings.steps, progress) as bar:
                run, weights = execute(spec, bar, logs, critic=critic)
            store.save(folder, run, weights)
    return load(folder)


def _check_before_training(spec: RunSpec, folder: Path, critic: bool) -> None:
    _refuse_other_format(folder)
    run_specs.check_device(spec)
    if critic:
        check_critic_size(spec.env_keywords())
    check_writable(folder)


def _refuse_other_format(folder: Path) -> None:
    """Keep another program's file from being set aside, since this may be any folder."""
    try:
        content = read_json(folder / RECORD)
    except (OSError, ValueError):  # absent, or damaged
        return
    if content.get("format") != FORMAT:
        raise ValueError(f"{folder / RECORD} is not one of our runs; use another output folder")
