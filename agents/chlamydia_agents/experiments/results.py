"""Stored runs, grouped by scenario and agent, beside the references that use the model."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from chlamydia_agents.experiments.statistics import Estimate, improvements, interquartile_mean
from chlamydia_agents.experiments.survey import Rows, survey
from chlamydia_agents.runs.entry import SuiteRun
from chlamydia_agents.runs.record import Run
from chlamydia_agents.runs.rules import MODEL
from chlamydia_baselines import best_rule, evaluate
from chlamydia_baselines.policies.rules import RULES
from chlamydia_baselines.solver.storage import model_identity
from chlamydia_baselines.views.reading import view_of
from chlamydia_baselines.views.view import EnvView
from chlamydia_env import make_env
from chlamydia_env.encoding import Encoding
from chlamydia_env.model.keywords import live_keywords
from chlamydia_env.model.scenarios import SCENARIOS
from chlamydia_env.support.arrays import Floats
from chlamydia_env.support.files import PathLike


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


_REFERENCES = {"optimum": "optimum"} | {name: f"best {name} rule" for name in RULES}


def row_name(agent: str) -> str:
    """An agent cannot pass for a reference."""
    return f"{agent} (agent)" if agent.strip().lower() in _REFERENCES.values() else agent


def encoding_label(run: Run) -> str:
    settings = run.spec.settings
    used = Encoding(SCENARIOS["balanced"], **settings.env)
    parts = [
        used.observation,
        f"{used.action_levels} levels" if used.action_levels else used.action,
    ]
    if run.uses != MODEL:
        parts.append(f"{used.reward} reward")
    if settings.exploring_starts:
        parts.append("exploring starts")
    return ", ".join(parts)


class Results:
    """The runs under some folders. `rows` sets them beside the optimum and the rule policies.

    Attributes:
        runs: Each `Run` outside the suite, by its folder.
        suite_runs: Each `SuiteRun`, by its folder.
        failures: For each folder whose run failed, why.
        notices: What is damaged, left out or changed, each with its remedy. A report adds to them.
    """

    notices: Sequence[str] = ()
    suite_runs: Mapping[Path, SuiteRun] = MappingProxyType({})
    # A report puts its cache here: (name, inputs, how to make it) → the value.
    _remembered: Callable[..., Any] = staticmethod(lambda name, inputs, make: make())

    def __init__(
        self,
        runs: Mapping[Path, Run],
        failures: Mapping[Path, str],
        notices: Sequence[str] = (),
        trials: Mapping[Path, SuiteRun] | None = None,
    ) -> None:
        self.failures, self.notices = dict(failures), list(notices)
        self.runs = {folder: run for folder, run in runs.items() if not run.spec.suite}
        in_suite = {folder: SuiteRun.of(run) for folder, run in runs.items() if run.spec.suite}
        self.suite_runs = in_suite | dict(trials or {})
        self._groups: dict[tuple[str, str], list[Path]] = {}
        self._first_on: dict[str, Run] = {}
        rows = Rows()
        for folder, run in self.runs.items():
            if conflict := rows.conflict(folder, run.spec):
                raise ValueError(conflict)
            self._first_on.setdefault(run.spec.scenario, run)
            self._groups.setdefault((run.spec.scenario, row_name(run.spec.agent)), []).append(
                folder
            )
        known = [name for name in SCENARIOS if name in self._first_on]
        self.scenarios = known + sorted(self._first_on.keys() - known)

    @classmethod
    def read(cls, *folders: PathLike) -> "Results":
        """Every run, and every failure, in these folders or below them."""
        for folder in folders:
            if not Path(folder).is_dir():
                raise ValueError(f"{folder} is not a folder")
        results = cls(*survey(map(Path, folders)))
        for notice in results.notices:
            warnings.warn(notice, stacklevel=2)
        return results

    def add_notice(self, notice: str) -> None:
        """Keep it for the report, and warn of it once."""
        if notice not in self.notices:
            self.notices = [*self.notices, notice]
            warnings.warn(notice, stacklevel=2)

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

    def _view(self, scenario: str) -> EnvView:
        spec = self._first_on[scenario].spec
        view = view_of(make_env(**live_keywords(spec.problem)))
        if model_identity(view.model) != spec.model:
            raise ValueError("its death rate has changed since; restore it, or train again")
        return view

    def optimum(self, scenario: str) -> float:
        """In EBs, over all p."""
        return self._first_on[scenario].result["continuous_optimal_return"]

    @cached_property
    def rows(self) -> list[Row]:
        """Best first. Policies that lack a scenario come last."""
        agents = dict.fromkeys(agent for _, agent in self._groups)
        rows = [*self._reference_rows(), *map(self._agent_row, agents)]
        return sorted(rows, key=lambda row: -round(row.overall.value, 9) if row.overall else 0)

    @cached_property
    def improvements(self) -> dict[tuple[str, str], Estimate]:
        """P(the first agent beats the second), over the scenarios that both ran on."""
        learners = [row for row in self.rows if not row.uses_model]
        return improvements(
            {row.name: {name: cell.scores for name, cell in row.cells.items()} for row in learners}
        )

    def _agent_row(self, agent: str) -> Row:
        cells = {}
        labels: dict[str, list[str]] = {}
        for scenario in self.scenarios:
            if runs := [self.runs[folder] for folder in self.folders(scenario, agent)]:
                scores, run = np.array([run.score for run in runs]), runs[0]
                discrete = run.spec.settings.env.get("action_levels")
                restricted = run.result["optimal_return"] if discrete else None
                cells[scenario] = Cell(scores, interquartile_mean([scores]), "", restricted)
                labels.setdefault(encoding_label(run), []).append(scenario)
        encoding = "; ".join(
            label if len(labels) == 1 else f"{label} ({', '.join(where)})"
            for label, where in labels.items()
        )
        return Row(agent, run.uses_model, encoding, cells, self._overall(cells), True, run.uses)

    def _reference_rows(self) -> list[Row]:
        cells: dict[str, dict[str, Cell]] = {name: {} for name in ("optimum", *RULES)}
        for scenario in self.scenarios:
            cells["optimum"][scenario] = Cell(np.ones(1), Estimate(1.0))
            try:
                view = self._view(scenario)
                model = self._first_on[scenario].spec.model
                best = self._remembered(f"rules on {scenario}", model, partial(_best_rules, view))
                for name, (score, detail) in best.items():
                    cells[name][scenario] = Cell(np.array([score]), Estimate(score), detail)
            except Exception as error:  # a user's death rate may be gone, or raise anything
                self.add_notice(f"the rules cannot be scored on {scenario}: {error}")
        return [
            Row(_REFERENCES[name], True, "", own, self._overall(own), trained=False)
            for name, own in cells.items()
            if own
        ]

    def _overall(self, cells: Mapping[str, Cell]) -> Estimate | None:
        if len(cells) < len(self.scenarios):
            return None
        scores = [cell.scores for cell in cells.values()]
        if all(len(seeds) == 1 for seeds in scores):
            # Counting each score four times trims exactly a quarter, as many seeds would.
            return Estimate(interquartile_mean([np.repeat(np.concatenate(scores), 4)]).value)
        return interquartile_mean(scores)


def _best_rules(view: EnvView) -> dict[str, tuple[float, str]]:
    """Each rule's share of the optimum, and its parameter in words."""
    rules = {name: best_rule(name, view) for name in RULES}
    return {
        name: (evaluate(rule, view).share_of_optimum, f"{RULES[name]} = {rule.parameter:g}")
        for name, rule in rules.items()
    }
