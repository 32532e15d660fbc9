"""Stored runs, grouped by scenario and agent, beside the references that use the model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

from chlamydia_agents.experiments.reference_policies import REFERENCES, reference_runs
from chlamydia_agents.experiments.scan_runs import RunIndex, scan_runs
from chlamydia_agents.experiments.score_table import AgentScores, ScoreTable, by_agent
from chlamydia_agents.experiments.statistics import Estimate, interquartile_mean_of_tasks
from chlamydia_agents.learners.interface import MODEL, SAMPLES
from chlamydia_agents.runs.scored_run import ScoredRun
from chlamydia_agents.runs.training_run import Run
from chlamydia_env.encoding import Encoding
from chlamydia_env.model.scenarios import SCENARIOS
from chlamydia_env.support.arrays import Floats
from chlamydia_env.support.files import PathLike
from chlamydia_env.support.notebook_tables import html_table
from chlamydia_env.support.user_warnings import warn


class Cell(NamedTuple):
    """One policy on one scenario."""

    scores: Floats  # a share of the continuous optimum for each seed
    score: Estimate
    detail: str = ""  # a rule's parameter
    restricted_optimum: float | None = None  # in EBs, for discrete actions


@dataclass(frozen=True)
class Row:
    """One policy across scenarios."""

    name: str
    uses_model: bool
    encoding: str
    cells: dict[str, Cell]
    overall: Estimate | None  # only for a policy that covers every scenario
    trained: bool
    uses: str = MODEL  # or samples, or a learned model


def row_name(agent: str) -> str:
    """An agent cannot pass for a reference."""
    return f"{agent} (agent)" if agent.strip().lower() in REFERENCES else agent


def encoding_label(run: Run) -> str:
    settings = run.spec.settings
    used = Encoding(SCENARIOS["balanced"], **run.spec.encoding_keywords())
    parts = [
        used.observation,
        f"{used.action_levels} levels" if used.action_levels else used.action,
    ]
    if run.uses != MODEL:
        parts.append(f"{used.reward} reward")
    if settings.exploring_starts:
        parts.append("exploring starts")
    return ", ".join(parts)


class Results(ScoreTable):
    """The runs under some folders. `rows` sets them beside the optimum and the rule policies.

    Attributes:
        runs: Each `Run` of `train` or `compare`, by its folder.
        suite_runs: Each `ScoredRun` that has a label in `suite`, by its folder.
        failures: For each folder whose run failed, why.
        own_failures: Those of these folders that belong to the call which returned this.
        notices: What is damaged, left out or changed, each with its remedy.
    """

    notices: Sequence[str] = ()
    own_failures: Sequence[Path] = ()
    suite_runs: Mapping[Path, ScoredRun] = MappingProxyType({})

    def __init__(
        self,
        runs: Mapping[Path, Run],
        failures: Mapping[Path, str],
        notices: Sequence[str] = (),
        trials: Mapping[Path, ScoredRun] | None = None,
    ) -> None:
        self.failures, self.notices = dict(failures), list(notices)
        self.runs = {folder: run for folder, run in runs.items() if not run.spec.suite}
        labelled = {folder: ScoredRun.of(run) for folder, run in runs.items() if run.spec.suite}
        self.suite_runs = labelled | dict(trials or {})
        self._groups: dict[tuple[str, str], list[Path]] = {}
        self._first_on: dict[str, Run] = {}
        index = RunIndex()
        for folder, run in self.runs.items():
            conflict = index.add(folder, run.spec)
            if conflict:
                raise ValueError(conflict.text)
            self._first_on.setdefault(run.spec.scenario, run)
            key = run.spec.scenario, row_name(run.spec.agent)
            self._groups.setdefault(key, []).append(folder)
        known = [name for name in SCENARIOS if name in self._first_on]
        self.scenarios = known + sorted(self._first_on.keys() - known)

    @classmethod
    def read(cls, *folders: PathLike) -> "Results":
        """Read every run and every failure in some folders.

        Args:
            *folders: They are searched with all that is below them.

        Returns:
            The results. A damaged run is left out, with a warning.

        Raises:
            ValueError: If one of them is not a folder.
        """
        for folder in folders:
            if not Path(folder).is_dir():
                raise ValueError(f"{folder} is not a folder")
        results = cls(*scan_runs(map(Path, folders)))
        for notice in results.notices:
            warn(notice)
        return results

    def add_notice(self, notice: str) -> None:
        """Keep it for the report, and warn of it once."""
        if notice not in self.notices:
            self.notices = [*self.notices, notice]
            warn(notice)

    def folders(self, scenario: str, agent: str) -> list[Path]:
        """An agent's run folders, from its worst seed to its best."""
        group = self._groups.get((scenario, row_name(agent)), [])
        return sorted(
            group, key=lambda folder: (self.runs[folder].score, self.runs[folder].spec.seed)
        )

    def median_folder(self, scenario: str, agent: str) -> Path:
        """Of two middle seeds, the worse."""
        folders = self.folders(scenario, agent)
        return folders[(len(folders) - 1) // 2]

    def optimum(self, scenario: str) -> float:
        """In EBs, over all p."""
        return self._first_on[scenario].result["continuous_optimal_return"]

    @cached_property
    def agents(self) -> list[AgentScores]:
        """Best first, with the references. Policies that lack a scenario come last."""
        runs = [run for scenario in self.scenarios for run in self._references(scenario)]
        for name in dict.fromkeys(agent for _, agent in self._groups):
            folders = [f for scenario in self.scenarios for f in self.folders(scenario, name)]
            runs += [replace(ScoredRun.of(self.runs[folder]), agent=name) for folder in folders]

        def order(agent: AgentScores) -> tuple[bool, float]:
            return len(agent.tasks) < len(self.scenarios), round(agent.mean.value, 7)

        return sorted((AgentScores(*group) for group in by_agent(runs).items()), key=order)

    def mean_regret(self, agent: AgentScores) -> Estimate | None:
        """In per cent of the optimum. It decides the rank, and is None if a scenario is lacking."""
        return agent.mean if len(agent.tasks) == len(self.scenarios) else None

    def overall_regret(self, agent: AgentScores) -> Estimate | None:
        """The same for the interquartile mean, whose interval is too narrow with few seeds."""
        return self.mean_regret(agent) and interquartile_mean_of_tasks([*agent.regrets.values()])

    @cached_property
    def rows(self) -> list[Row]:
        """`agents` with their encodings, and with interquartile means in shares of the optimum."""
        return [self._row(agent) for agent in self.agents]

    def _repr_html_(self) -> str:
        rows = [
            [self.rank(own) or "–", own.label, own.uses, regret.in_words() if regret else "–"]
            for own, regret in zip(self.agents, map(self.mean_regret, self.agents), strict=True)
        ]
        caption = (
            f"{len({*self.runs, *self.suite_runs})} runs, and {len(self.failures)} that failed"
        )
        header = "rank", "agent", "uses", "mean regret in % (95%)"
        return html_table(caption, rows, header if rows else ())

    def _references(self, scenario: str) -> list[ScoredRun]:
        return reference_runs(self._first_on[scenario].spec)

    def _row(self, agent: AgentScores) -> Row:
        cells, labels = {}, dict[str, list[str]]()
        for scenario, scores in agent.scores.items():
            own, levels_optimum = agent.on(scenario), None
            for folder in self._groups.get((scenario, agent.name), [])[:1]:
                run = self.runs[folder]
                labels.setdefault(encoding_label(run), []).append(scenario)
                if run.spec.settings.env.get("action_levels"):
                    levels_optimum = run.result["optimal_return"]
            parameter = own.runs[0].settings.get("parameter", "")
            cells[scenario] = Cell(
                scores, _as_share(own.interquartile_mean), parameter, levels_optimum
            )
        encoding = "; ".join(
            label if len(labels) == 1 else f"{label} ({', '.join(where)})"
            for label, where in labels.items()
        )
        overall = self.overall_regret(agent)
        share = overall and _as_share(overall)
        return Row(
            agent.name, agent.uses != SAMPLES, encoding, cells, share, bool(labels), agent.uses
        )


def _as_share(regret: Estimate) -> Estimate:
    value, high, low = (None if x is None else 1 - x / 100 for x in regret)
    return Estimate(value or 0.0, low, high)
