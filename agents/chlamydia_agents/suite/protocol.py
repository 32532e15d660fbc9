"""The suite's tasks, seeds and budgets. They are frozen: any others get a new version."""

from collections.abc import Sequence

from chlamydia_agents.learners.preset_tables import presets
from chlamydia_agents.learners.presets import agent_name
from chlamydia_env.support.argument_checks import one_of, suggestion, whole_number

BUDGETS = {"100k-v0": 100_000, "1m-v0": 1_000_000}
SEEDS = (0, 1, 2)  # the least that an entry has
MAX_SEEDS = 1000  # tuning's seeds begin well above this

# In seed order from 1000, and from 2000: the first instances on which the best rule policy is below
# 95% of the optimum, and then the first on which it is from 95% to 99%.
_TESTED = (1001, 1023, 1033, 1042, 1002, 1003, 1004, 1005)
_TUNED_ON = (2005, 2013, 2000, 2002)
GENERATED_TASKS = tuple(f"instance-{n}" for n in _TESTED)
TASKS = ("balanced", "toxic-eb", "toxic-rb", "threshold", *GENERATED_TASKS)
TUNING_TASKS = tuple(f"instance-{n}" for n in _TUNED_ON)


def suite_name(track: str) -> str:
    """Return a track's name with its version. Without one it is version 0, in every release."""
    text = str(track).strip().lower()
    for name in text, f"{text}-v0":
        if name in BUDGETS:
            return name
    raise ValueError(f"unknown track {track!r}; {suggestion(text, [*map(track_of, BUDGETS)])}")


def first_seeds(count: int) -> tuple[int, ...]:
    return tuple(range(whole_number("seeds", count, len(SEEDS), MAX_SEEDS)))


def chosen_tasks(tasks: Sequence[str] | None) -> list[str]:
    """Return the names of these tasks of the suite, or of all."""
    if tasks is None:
        return list(TASKS)
    if isinstance(tasks, str):
        tasks = [tasks]
    if len(tasks) == 0:
        raise ValueError("tasks is empty; leave it out to run all")
    names = [str(task).lower() for task in tasks]
    for name in names:
        if name in TUNING_TASKS:
            raise ValueError(f"{name} is a tuning task, for tune with a track, and is not ranked")
        one_of("task", name, TASKS)
    return names


def track_of(suite: str) -> str:
    return suite.partition("-")[0]


def step_limit(suite: str) -> int:
    """Return the most steps that a run may take, as a last rollout may go 5% over the budget."""
    return BUDGETS[suite] * 105 // 100


def check_steps(suite: str, steps: int, cure: str = "") -> None:
    if steps > step_limit(suite):
        raise ValueError(
            f"{steps:,} steps are over the budget of the {track_of(suite)} track, which is "
            f"{BUDGETS[suite]:,}, or {step_limit(suite):,} with a last rollout{cure}"
        )


def track_preset(agent: str | type, track: str) -> str:
    """Return the agent's preset for a track, such as `ppo-100k`, or else the agent itself."""
    name = agent_name(agent)
    return f"{name}-{track}" if f"{name}-{track}" in presets() else name
