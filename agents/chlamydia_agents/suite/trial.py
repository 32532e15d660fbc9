"""One run of the suite around a user's own training loop."""

import time
from dataclasses import replace
from functools import cache, partial
from operator import attrgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import gymnasium as gym
from gymnasium.envs.registration import load_env_creator

from chlamydia_agents.learners.interface import MODEL, SAMPLES
from chlamydia_agents.learners.registry import uses_of
from chlamydia_agents.runs.scored_run import TRIAL, ScoredRun
from chlamydia_agents.runs.scoring import score, score_interval
from chlamydia_agents.runs.versions import code_versions
from chlamydia_agents.suite.protocol import BUDGETS, check_steps, step_limit
from chlamydia_agents.suite.step_counter import Event, StepCounter
from chlamydia_agents.suite.training_wrappers import lacks_training_wrappers
from chlamydia_baselines import Solution, frozen
from chlamydia_baselines.adapters.dispatch import Policy
from chlamydia_baselines.views.env_reader import EnvLike
from chlamydia_baselines.views.env_view import EnvView
from chlamydia_baselines.views.layers import each_base_env
from chlamydia_env import make_env
from chlamydia_env.listeners import listening_to_new_envs
from chlamydia_env.model.scenarios import MODEL_KEYWORDS, build_model
from chlamydia_env.support.argument_checks import whole_number
from chlamydia_env.support.files import write_json
from chlamydia_env.support.optional_imports import require_extra

if TYPE_CHECKING:
    from chlamydia_agents.learners.sb3.vec_env import ChlamydiaVecEnv

Made = TypeVar("Made", gym.Env[Any, Any], gym.vector.VectorEnv[Any, Any, Any])


class Trial:
    """One task and seed, from `Suite.trials`. The envs that it makes count their steps.

    Attributes:
        task: The scenario's name. It is for logs and for making envs, and not for the agent.
        seed: For the agent and its envs.
        steps: The budget. A step that would go more than 5% over raises a `ValueError`.
    """

    def __init__(self, task: str, seed: int, folder: Path, entry: dict[str, Any]) -> None:
        self.task, self.seed, self.steps = task, seed, BUDGETS[entry["suite"]]
        self._folder, self._entry = folder.absolute(), entry
        self._counter = StepCounter(step_limit(entry["suite"]), build_model(task))
        self._curve: list[list[float]] = []
        self._uncounted = 0  # steps that were stated, and taken elsewhere
        self._started = time.process_time()

    @property
    def steps_taken(self) -> int:
        """By this trial's envs, and their copies, in this process."""
        return self._counter.steps

    def make_env(self, **keywords: Any) -> gym.Env[Any, Any]:
        """The task's env. The keywords are those of its encoding, and `render_mode`."""
        with listening_to_new_envs(self._counter):
            return self._with_counting_spec(make_env(self.task, **_allowed(keywords)))

    def make_vec(self, num_envs: int = 1, **keywords: Any) -> gym.vector.VectorEnv[Any, Any, Any]:
        """`gym.make_vec` for the task. Each `step` of the native vector env counts `num_envs`.

        That includes the envs that it only resets; with `autoreset_mode="SameStep"` there are none.
        """
        with listening_to_new_envs(self._counter):
            envs = gym.make_vec("Chlamydia-v0", num_envs, scenario=self.task, **_allowed(keywords))
        return self._with_counting_spec(envs)

    def make_sb3_vec(self, num_envs: int = 1, **keywords: Any) -> "ChlamydiaVecEnv":
        """The task as a `ChlamydiaVecEnv`, for Stable-Baselines3."""
        require_extra("agents")
        from chlamydia_agents.learners.sb3.vec_env import ChlamydiaVecEnv

        with listening_to_new_envs(self._counter):
            return ChlamydiaVecEnv(self.task, num_envs, **_allowed(keywords))

    def _with_counting_spec(self, env: Made) -> Made:
        """So that envs which are made from its spec count too."""
        spec: Any = env.unwrapped.spec
        single, vector = (
            partial(_made_on, self._counter, name)
            for name in (spec.entry_point, spec.vector_entry_point)
        )
        env.unwrapped.spec = replace(spec, entry_point=single, vector_entry_point=vector)
        return env

    def record(self, policy: Policy, env: EnvLike, *, steps: int | None = None) -> None:
        """Add a point to the learning curve. The arguments are those of `finish`."""
        self._score(policy, env, steps)

    def finish(self, policy: Policy, env: EnvLike, *, steps: int | None = None) -> ScoredRun:
        """Score the final deterministic policy, and store the run.

        Args:
            policy: As for `evaluate`. If that refuses, the score is estimated from episodes on
                `env`, which do not count. They reset it, and its normalisers learn from them.
            env: The env as the policy sees it, wrappers included. Normalisers are frozen.
            steps: All steps so far, if some were taken in JAX or in other processes. The report
                then says that the count is stated.
        """
        if steps is None and not self.steps_taken:
            raise ValueError(
                "this trial's envs took no step in this process; train on trial.make_env(), "
                "or state how many steps were taken elsewhere with steps="
            )
        steps, encoding = self._score(policy, env, steps, is_last=True)
        entry = self._entry | {"settings": self._entry["settings"] | {"env": encoding}}
        reads_model = isinstance(policy, Solution) or uses_of(policy) == MODEL
        if reads_model and entry["uses"] == SAMPLES:
            entry["uses"] = MODEL
        run = ScoredRun(
            task=self.task,
            seed=self.seed,
            score=self._curve[-1][1],
            steps=steps,
            curve=self._curve,
            seconds=round(time.process_time() - self._started, 1),
            versions=code_versions(),
            interval=self._interval,
            **self._counter.finish(steps),
            **entry,
        )
        write_json(self._folder / TRIAL, run.as_json())
        self._counter.why_closed = f"this env belongs to {self}, which is finished; make a new one"
        return run

    def _score(
        self, policy: Policy, env: EnvLike, stated: int | None, is_last: bool = False
    ) -> tuple[int, dict[str, Any]]:
        if (self._folder / TRIAL).exists():
            raise ValueError(f"{self} is finished; to do it again, delete {self._folder / TRIAL}")
        steps, view = self._steps_so_far(stated), cache(partial(frozen, env))
        try:
            encodings = [view().encoding]
            is_readable = True
        except (TypeError, ValueError):  # its wrappers cannot be read, and an estimate reads none
            encodings = each_base_env(env, attrgetter("encoding"))
            is_readable = False
        encoding = encodings[0]
        if any(one.model != build_model(self.task) for one in encodings):
            raise ValueError(f"this env is not {self.task}; pass one that this trial made")
        cure = "pass the env that the policy trained on, with its wrappers"
        if self._counter.stepped_only_others(encoding):
            raise ValueError(f"no step was taken with this env's encoding; {cure}")
        trained_on = [] if isinstance(env, EnvView) else self._counter.envs_like(encoding)
        if is_readable and lacks_training_wrappers(env, view(), trained_on):
            raise ValueError(
                "this env shows other observations, or takes other actions, than the wrappers "
                f"that were trained behind; {cure}. If the policy itself does their work, "
                "pass chlamydia_baselines.frozen(env)"
            )

        def env_to_play_on() -> EnvLike:
            if self._counter.has_stepped(encoding) and not is_last and not isinstance(env, EnvView):
                raise ValueError(
                    "this policy's score needs episodes, which would reset the env that it trains "
                    "on; pass a second env with the same wrappers"
                )
            return env

        summary = score(policy, view, env_to_play_on, self.seed)
        share, self._interval = summary["share_of_optimum"], score_interval(summary)
        self._curve = [*(point for point in self._curve if point[0] < steps), [steps, share]]
        self._uncounted = steps - self.steps_taken
        return steps, encoding.keywords()

    def _steps_so_far(self, stated: int | None) -> int:
        if stated is None:
            if Event.OTHER_PROCESS in self._counter.seen():
                raise ValueError("envs took steps in other processes; state all steps with steps=")
            stated = self.steps_taken
        steps, least = whole_number("steps", stated), self.steps_taken + self._uncounted
        if steps < least:
            raise ValueError(f"{least:,} steps are taken already; state all steps with steps=")
        check_steps(self._entry["suite"], steps)
        return steps

    def __repr__(self) -> str:
        return f"Trial({self.task}, seed {self.seed})"


def _made_on(counter: StepCounter, entry_point: str, **keywords: Any) -> Any:
    """An env that counts on this counter. Pickled specs name this function."""
    with listening_to_new_envs(counter):
        return load_env_creator(entry_point)(**keywords)


def _allowed(keywords: dict[str, Any]) -> dict[str, Any]:
    for name in keywords.keys() & {"scenario", *MODEL_KEYWORDS}:
        raise ValueError(f"{name} would change the task, which the suite fixes")
    return keywords
