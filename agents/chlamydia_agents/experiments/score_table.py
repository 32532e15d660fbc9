"""The one table of scores, by agent, task and seed. Every ranking and chart reads it."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import cached_property
from itertools import accumulate
from typing import Any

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

    @property
    def is_estimated(self) -> bool:
        """Whether any of its scores is from episodes. Their noise adds to that of the seeds."""
        return any(run.interval for run in self.runs)

    @property
    def label(self) -> str:
        """Its name, as tables and figures show it."""
        return self.name + " (estimated)" * self.is_estimated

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
        return statistics.mean(list(self.regrets.values())).within(0.0, 100.0)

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
    """Agents side by side, by their mean regret. Those that use the model have no rank."""

    @property
    @abstractmethod
    def agents(self) -> list[AgentScores]: ...

    @property
    def learners(self) -> list[AgentScores]:
        return [agent for agent in self.agents if agent.uses == SAMPLES]

    @property
    def ranked(self) -> list[Any]:
        """The agents that learn from samples alone, and have all tasks."""
        tasks = {task for agent in self.agents for task in agent.tasks}
        return [agent for agent in self.learners if {*agent.tasks} == tasks]

    def rank(self, entry: AgentScores) -> int | None:
        """One more than the number of agents that are shown to be better.

        An agent whose seeds vary much may be shown worse than none. It does not pass those with a
        lower mean for that, and shares the rank of the one above it.
        """
        return self._ranks[self.ranked.index(entry)] if entry in self.ranked else None

    @cached_property
    def _ranks(self) -> list[int]:
        ranked = self.ranked
        ahead = (
            sum(_is_better(other, own) for other in ranked[:i]) for i, own in enumerate(ranked)
        )
        return [1 + count for count in accumulate(ahead, max)]

    @cached_property
    def improvements(self) -> dict[tuple[str, str], Estimate]:
        """P(a run of the first beats one of the second), on a random task that both ran on."""
        scores = {agent.name: agent.scores for agent in self.learners}
        return statistics.improvements(scores, statistics.wilson_improvement)


class OneTask(ScoreTable):
    """The part of a table that is about one task."""

    def __init__(self, table: ScoreTable, task: str) -> None:
        own = [agent.on(task) for agent in table.agents if task in agent.tasks]
        self._agents = sorted(own, key=lambda agent: round(agent.mean.value, 7))

    @property
    def agents(self) -> list[AgentScores]:
        return self._agents


def _is_better(first: AgentScores, second: AgentScores) -> bool:
    theirs = [second.regrets[task] for task in first.regrets]
    lead = statistics.mean_difference(theirs, [*first.regrets.values()])
    return lead.low is not None and lead.low > TIE


def by_agent(runs: Iterable[ScoredRun]) -> dict[str, list[ScoredRun]]:
    groups: dict[str, list[ScoredRun]] = {}
    for run in runs:
        groups.setdefault(run.agent, []).append(run)
    return groups
