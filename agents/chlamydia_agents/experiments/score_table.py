"""The one table of scores, by agent, task and seed. Every ranking and chart reads it."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from chlamydia_agents.experiments import statistics
from chlamydia_agents.experiments.statistics import Estimate
from chlamydia_agents.learners.interface import SAMPLES, USES
from chlamydia_agents.runs.scored_run import ScoredRun
from chlamydia_env.support.arrays import Floats

TIE = 1e-7  # in per cent


class AgentScores:
    """One agent's runs. Scores are shares of the optimum, and regrets are in per cent of it."""

    def __init__(self, name: str, runs: list[ScoredRun]) -> None:
        self.name, self.runs = name, runs

    @property
    def tasks(self) -> list[str]:
        return list(dict.fromkeys(run.task for run in self.runs))

    @property
    def uses(self) -> str:
        """The most that any of its runs uses."""
        return max((run.uses for run in self.runs), key=USES.index)

    @cached_property
    def scores(self) -> dict[str, Floats]:
        """Of each seed, for each task that it has."""
        return {task: np.array([run.score for run in self.on(task).runs]) for task in self.tasks}

    @cached_property
    def regrets(self) -> dict[str, Floats]:
        return {task: 100 * (1 - scores).clip(0) for task, scores in self.scores.items()}

    @cached_property
    def mean(self) -> Estimate:
        """Of the regret, with tasks weighted alike."""
        value, low, high = statistics.mean(list(self.regrets.values()))
        if low is None or high is None:
            return Estimate(value)
        return Estimate(value, max(low, 0.0), min(high, 100.0))

    @cached_property
    def bootstrap_mean(self) -> Estimate:
        """The same with the stratified bootstrap's interval, which few seeds make too narrow."""
        return statistics.bootstrap_mean(list(self.regrets.values()))

    @cached_property
    def interquartile_mean(self) -> Estimate:
        """Of the regret."""
        return statistics.interquartile_mean(list(self.regrets.values()))

    @property
    def worst(self) -> tuple[str, float]:
        """The task with the largest mean regret, and that regret."""
        task = max(self.regrets, key=lambda task: self.regrets[task].mean())
        return task, float(self.regrets[task].mean())

    def on(self, task: str) -> "AgentScores":
        return AgentScores(self.name, [run for run in self.runs if run.task == task])

    def curves(self) -> tuple[Floats, Floats]:
        """Steps at which all runs have been scored, and each run's scores there, interpolated."""
        curves = [np.array(run.curve).T for run in self.runs]
        steps = max((own for own, _ in curves), key=lambda own: own[-1])
        steps = steps[steps >= max(max(own[0], 1) for own, _ in curves)]
        return steps, np.array([np.interp(steps, *curve) for curve in curves])


class ScoreTable(ABC):
    """Agents side by side. Only those that learn from samples alone are ranked."""

    @property
    @abstractmethod
    def agents(self) -> list[AgentScores]: ...

    @abstractmethod
    def overall_regret(self, agent: AgentScores) -> Estimate | None:
        """What decides the rank, or None if the agent lacks a task."""

    @property
    def learners(self) -> list[AgentScores]:
        return [agent for agent in self.agents if agent.uses == SAMPLES]

    def rank(self, entry: AgentScores) -> int | None:
        """From 1. Equal agents share a rank."""
        own = self.overall_regret(entry) if entry in self.learners else None
        if own is None:
            return None
        others = filter(None, map(self.overall_regret, self.learners))
        return 1 + sum(other.value < own.value - TIE for other in others)

    @cached_property
    def improvements(self) -> dict[tuple[str, str], Estimate]:
        """P(a run of the first beats one of the second), on a random task that both ran on."""
        return statistics.improvements({agent.name: agent.scores for agent in self.learners})


def by_agent(runs: Iterable[ScoredRun]) -> dict[str, list[ScoredRun]]:
    groups: dict[str, list[ScoredRun]] = {}
    for run in runs:
        groups.setdefault(run.agent, []).append(run)
    return groups
