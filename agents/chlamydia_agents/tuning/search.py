"""Hyperparameter search with Optuna, on exact regret over seeds that are never reported."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from chlamydia_agents.experiments.executors import Executor, Failure, Job, executor_for
from chlamydia_agents.experiments.experiment import write_experiment
from chlamydia_agents.learners.presets import agent_name
from chlamydia_agents.learners.registry import Algorithm
from chlamydia_agents.learners.settings import (
    AgentSettings,
    current_name,
    merged,
    nested_changes,
    stored_name,
)
from chlamydia_agents.runs.folders import locked
from chlamydia_agents.runs.scored_run import ScoredRun
from chlamydia_agents.runs.training_run import RunSpec
from chlamydia_agents.suite.budgeted_runs import build_track_spec, checked_budget, execute_counted
from chlamydia_agents.suite.protocol import TUNING_TASKS, suite_name, track_of, track_preset
from chlamydia_agents.training.execution import execute
from chlamydia_agents.training.run_specs import build_run_spec, checked_run
from chlamydia_agents.training.stopping import stop_message
from chlamydia_agents.tuning.search_spaces import chosen_values, default_space, distribution
from chlamydia_env.model.scenarios import Scenario
from chlamydia_env.support import files
from chlamydia_env.support.argument_checks import whole_number
from chlamydia_env.support.optional_imports import require_extra
from chlamydia_env.support.progress import progress_bar
from chlamydia_env.support.signals import interruptible, raise_if_stopped
from chlamydia_env.support.user_warnings import warn

FIRST_SEED = 10_000  # experiments count from 0

Planner = Callable[[Mapping[str, Any]], list[Job]]  # from searched values to checked runs


@interruptible()
def tune(
    agent: str | type = "ppo",
    scenario: Scenario = "balanced",
    *,
    out: files.PathLike,
    trials: int = 20,
    seeds: int = 3,
    settings: Mapping[str, Any] | None = None,
    space: Mapping[str, Any] | None = None,
    workers: int | None = None,
    cluster: str | None = None,
    progress: bool | None = None,
    track: str | None = None,
    **model_keywords: Any,
) -> dict[str, Any]:
    """Search until a study has enough trials, and write its best to best.toml, for `compare`.

    Args:
        agent: As for `train`.
        scenario: As for `make_env`.
        out: The study's folder. A study that is there goes on, and tries its failed trials again.
        trials: How many there should be in all, counting those done earlier.
        seeds: How many runs each trial has on each task.
        settings: Changes to the agent's `AgentSettings` that all trials share.
        space: From a setting or hyperparameter to a list of choices, or to a tuple (low, high).
        workers: As for `compare`.
        cluster: As for `compare`.
        progress: As for `compare`.
        track: Tune one setting for this track of the `Suite`, on its tuning tasks and with its
            budget. The regret is then in per cent of the optimum.
        **model_keywords: Those of `ChlamydiaEnv` that change the death rate.

    Returns:
        The number of `trials`, the `errors` of those that failed, and the best one's mean `regret`
            and complete `settings`, which `train` takes.

    Raises:
        ValueError: If a name is misspelt, the folder holds another study, or every trial fails.

    Examples:
        >>> small = {"settings": {"steps": 2000}, "capacity": 20, "seeds": 1}
        >>> tune("learned-model", "threshold", out="runs/study", trials=2, **small)["trials"]
        2
    """
    require_extra("agents")
    from chlamydia_agents.tuning.study import Study

    trials, seeds = whole_number("trials", trials, 1), whole_number("seeds", seeds, 1, 1000)
    name, fixed, folder = agent_name(agent), dict(settings or {}), Path(out)
    problems, suite = [{"scenario": scenario, **model_keywords}], None
    describe: Any = build_run_spec
    if track is not None:
        if scenario != "balanced" or model_keywords:
            given = ", ".join(model_keywords) or "scenario"
            raise ValueError(f"a track is tuned on the suite's tuning tasks, and takes no {given}")
        problems, suite = [{"scenario": task} for task in TUNING_TASKS], suite_name(track)
        name = track_preset(name, track_of(suite))
        describe = partial(build_track_spec, suite)
    check, train = (checked_budget, execute_counted) if suite else (checked_run, execute)

    def plan(values: Mapping[str, Any]) -> list[Job]:
        changes = merged(fixed, nested_changes(values))
        runs = [check(describe(name, problem, 0, changes, checkpoints=1)) for problem in problems]
        specs = [replace(run, seed=FIRST_SEED + i) for run in runs for i in range(seeds)]
        return [Job(spec, execute=train) for spec in specs]

    base = describe(name, problems[0], FIRST_SEED, fixed, checkpoints=1)
    algorithm = base.settings.algorithm
    space = space or default_space(algorithm, fixed, on_track=bool(suite))
    space = {stored_name(algorithm, key): values for key, values in space.items()}
    distributions = {key: distribution(key, values) for key, values in space.items()}
    _check_names(base, space)
    on_any_device = replace(base, settings=replace(base.settings, device="cpu"))
    identity = {
        "run": on_any_device.as_json(),
        "seeds": seeds,
        "space": repr(sorted(space.items())),
    }

    files.check_writable(folder)
    with files.naming_a_full_disk(folder), locked(folder):
        if not (folder / "study.db").exists():
            files.rename_existing(folder / "best.toml")
        study = Study(folder, identity, distributions)
        done, failed = len(study.trials), study.worth_another_try()
        at_a_time = [base] * seeds * len(problems) if done < trials or failed else []

        def what_is_kept() -> str:
            kept = f"{len(study.trials)} of {trials} trials are finished, and kept in {folder}"
            return f"{kept}; the same command or call goes on with the rest"

        with (
            stop_message(what_is_kept),
            executor_for(at_a_time, workers, cluster, False) as executor,
            progress_bar("trials", max(trials, done), progress) as report,
        ):
            report(done - len(failed))
            missing = [*failed, *[None] * (trials - done)]
            for number, again in enumerate(missing, done - len(failed) + 1):
                parameters = study.propose() if again is None else again
                result = None if again else study.earlier(parameters)
                notes = dict[str, Any](seconds=0.0)
                if result is None:
                    result, notes = _trial(plan, chosen_values(parameters), executor)
                study.record(parameters, result, notes, again is not None)
                verdict = (
                    f"failed: {result}"
                    if isinstance(result, str)
                    else f"{'estimated ' * ('estimated' in notes)}regret {result:.4g}"
                )
                shown = {
                    current_name(algorithm, k): x for k, x in chosen_values(parameters).items()
                }
                report(number, f"{shown}: {verdict}")
        finished = study.trials

    errors = [trial.user_attrs["error"] for trial in finished if trial.value is None]
    if len(errors) == len(finished):
        raise ValueError(f"every trial failed, the last with {errors[-1]}")
    best = min(finished, key=lambda trial: np.inf if trial.value is None else trial.value)
    changes = merged(fixed, nested_changes(chosen_values(best.params)))
    chosen = describe(name, problems[0], FIRST_SEED, changes, checkpoints=1)
    complete = _complete(chosen.settings, changes)
    table = {key: value for key, value in complete.items() if value is not None or key in changes}
    agents = {f"{name}-tuned": {"agent": name} | table}
    scenarios = problems if suite else [base.problem]
    write_experiment(folder / "best.toml", {"scenarios": scenarios, "agents": agents})
    figures = {
        "regret": best.value,
        "estimated": any("estimated" in one.user_attrs for one in finished),
    }
    return {"trials": len(finished), "errors": errors, **figures, "settings": complete}


def _check_names(base: RunSpec, space: Mapping[str, Any]) -> None:
    """A misspelt name would fail with every value, and use up the study's trials."""
    changes = nested_changes({key: next(iter(values)) for key, values in space.items()})
    given = base.settings.hyperparameters | changes.get("hyperparameters", {})
    base.algorithm.check_names(replace(base.settings, hyperparameters=given))


def _trial(
    plan: Planner, values: Mapping[str, Any], executor: Executor
) -> tuple[float | str, dict[str, Any]]:
    """The mean regret, or why there is none; and what else the study keeps of the trial."""
    try:
        jobs = plan(values)
    except Exception as error:  # an algorithm may reject a value in any way
        raise_if_stopped()
        return Failure.of(error).cause, {}
    runs, outcomes = [], dict(executor.run(enumerate(jobs)))
    lost = [i for i, one in outcomes.items() if isinstance(one, Failure) and one.is_of_the_worker]
    outcomes |= executor.run((i, jobs[i]) for i in lost)
    for _, outcome in sorted(outcomes.items()):
        if isinstance(outcome, Failure):
            return outcome.cause, {}
        runs.append(outcome[0])
    for violation in {one for run in runs for one in ScoredRun.of(run).violations}:
        warn(f"in the suite this agent would have no rank: {violation}")
    regrets = [100 * (1 - run.score) if run.spec.suite else run.result["regret"] for run in runs]
    notes = {"seconds": max(run.seconds for run in runs)}
    return float(np.mean(regrets)), notes | (
        {"estimated": True} if any(run.is_estimate for run in runs) else {}
    )


def _complete(settings: AgentSettings, changes: Mapping[str, Any]) -> dict[str, Any]:
    """Every setting that bears on the algorithm. A plain class has none but those it was given."""
    takes_all = Algorithm(settings.algorithm).declares("takes_settings")
    left_out = {"device"} if takes_all else {*asdict(settings)}
    return {key: x for key, x in asdict(settings).items() if key in changes or key not in left_out}
