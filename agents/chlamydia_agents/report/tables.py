"""The results as rows of cells, for the terminal, the page and the exported files."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from typing import Any

from chlamydia_agents.experiments.results import Cell, Results, Row, encoding_label
from chlamydia_agents.experiments.statistics import Estimate
from chlamydia_agents.learners.settings import AgentSettings
from chlamydia_agents.runs.record import Run, leaves
from chlamydia_agents.runs.rules import BUDGETS, USES

FORMAT, VERSION = "chlamydia-results", 1
Table = list[list[Any]]  # the first row is the header


def _interval(estimate: Estimate, scale: float = 100) -> str:
    if estimate.low is None or estimate.high is None:
        return ""
    return f"{scale * estimate.low:.2f}–{scale * estimate.high:.2f}"


def with_interval(estimate: Estimate | None, scale: float = 100) -> str:
    if estimate is None:
        return "–"
    interval = _interval(estimate, scale)
    return f"{scale * estimate.value:.2f}" + (f" ({interval})" if interval else "")


def _apart(rows: list[Row]) -> list[Row]:
    """Learners first, then what learns a model, and then what reads it."""
    return sorted(rows, key=lambda row: USES.index(row.uses))


def _rank(results: Results, row: Row) -> int | None:
    """Among the agents that learn from samples and cover every scenario."""
    if row.uses_model or row.overall is None:
        return None
    return 1 + sum(_beats(r.overall, row.overall) for r in results.rows if not r.uses_model)


def _runs(results: Results, row: Row, scenario: str) -> list[Run]:
    return [results.runs[folder] for folder in results.folders(scenario, row.name)] * row.trained


def _budgets(results: Results, row: Row) -> list[int]:
    runs = [run for scenario in row.cells for run in _runs(results, row, scenario)]
    return sorted({run.spec.settings.steps for run in runs})


def _scores(results: Results, row: Row) -> list[float | None]:
    return [100 * row.cells[s].score.value if s in row.cells else None for s in results.scenarios]


def ranking(results: Results) -> Table:
    """Per cent of the optimum, to be read."""
    table: Table = [
        ["rank", "policy", "uses", "encoding", "steps", *results.scenarios, "overall (95%)"]
    ]
    for row in _apart(results.rows):
        budgets = _budgets(results, row)
        steps = " to ".join(f"{n:,}" for n in sorted({*budgets[:1], *budgets[-1:]}))
        shown = ["–" if score is None else f"{score:.2f}" for score in _scores(results, row)]
        names = [_rank(results, row) or "–", row.name, row.uses, row.encoding]
        table.append([*names, steps, *shown, with_interval(row.overall)])
    return table


def ranking_numbers(results: Results) -> Table:
    """The same, to be computed with: a cell of a number column is a number, or empty."""
    header = ["rank", "policy", "uses", "encoding", "min_steps", "max_steps", *results.scenarios]
    table: Table = [[*header, "overall", "overall_low", "overall_high"]]
    for row in _apart(results.rows):
        budgets = _budgets(results, row)
        overall = [None if x is None else 100 * x for x in row.overall or (None, None, None)]
        figures = [x if x is None else f"{x:.2f}" for x in (*_scores(results, row), *overall)]
        names = [_rank(results, row), row.name, row.uses, row.encoding]
        table.append([*names, min(budgets, default=None), max(budgets, default=None), *figures])
    return table


def _beats(first: Estimate | None, second: Estimate | None) -> bool:
    return first is not None and second is not None and first.value > second.value + 1e-9


def scenario_table(results: Results, scenario: str) -> Table:
    optimum = results.optimum(scenario)
    table: Table = [
        ["policy", "uses", "return", "regret", "% of optimum (95%)", "seeds", "steps", "note"]
    ]
    rows = [row for row in results.rows if scenario in row.cells]
    for row in _apart(sorted(rows, key=lambda row: -round(row.cells[scenario].score.value, 9))):
        cell = row.cells[scenario]
        ebs = cell.score.value * optimum
        figures = [f"{ebs:.3f}", f"{max(optimum - ebs, 0):.3f}", with_interval(cell.score)]
        runs = _runs(results, row, scenario)
        effort = [len(runs), f"{max(run.steps for run in runs):,}"] if runs else ["", ""]
        table.append([row.name, row.uses, *figures, *effort, _note(cell)])
    return table


def _note(cell: Cell) -> str:
    if cell.restricted_optimum is None:
        return cell.detail
    return f"optimum of its levels: {cell.restricted_optimum:.3f}"


def in_words(settings: Mapping[str, Any]) -> list[str]:
    """NAME=VALUE for all that was set, as `--set` takes it."""
    defaults = asdict(AgentSettings(""))
    given = {k: x for k, x in settings.items() if x != defaults.get(k) or k == "steps"}
    texts = {
        name: x if isinstance(x, str) else json.dumps(x, separators=(",", ":"))
        for name, x in leaves(given)
    }
    return [f"{name.removeprefix('hyperparameters.')}={text}" for name, text in texts.items()]


def improvement_table(names: list[str], chances: Mapping[tuple[str, str], Estimate]) -> Table:
    """It is empty if there is nothing to compare."""
    rows = [[a, *(with_interval(chances.get((a, b)), 1) for b in names)] for a in names]
    return [["P(row beats column)", *names], *rows] if chances else []


def improvement_records(chances: Mapping[tuple[str, str], Estimate]) -> list[dict[str, Any]]:
    return [{"agent": a, "over": b} | estimate._asdict() for (a, b), estimate in chances.items()]


def run_records(results: Results) -> list[dict[str, Any]]:
    return [
        {"scenario": run.spec.scenario, "agent": run.spec.agent, "seed": run.spec.seed}
        | {"uses_model": run.uses_model, "encoding": encoding_label(run), "steps": run.steps}
        | run.result
        | {"seconds": run.seconds}
        for run in results.runs.values()
    ]


def runs_table(results: Results) -> Table:
    records = run_records(results)
    names = list(dict.fromkeys(name for record in records for name in record))
    return [names, *([record.get(name) for name in names] for record in records)]


def as_json(results: Results) -> dict[str, Any]:
    def cell_json(row: Row, scenario: str, cell: Cell) -> dict[str, Any]:
        optimum, runs = results.optimum(scenario), _runs(results, row, scenario)
        return {
            "expected_return": cell.score.value * optimum,
            "regret": max(1 - cell.score.value, 0) * optimum,
            "share_of_optimum": cell.score._asdict(),
            "seeds": len(cell.scores),
            "parameter": cell.detail or None,
            "optimum_of_levels": cell.restricted_optimum,
            "settings": runs[0].spec.as_json()["settings"] if runs else None,
        }

    return {
        "format": FORMAT,
        "version": VERSION,
        "optimal_returns": {name: results.optimum(name) for name in results.scenarios},
        "ranking": [
            {
                "policy": row.name,
                "rank": _rank(results, row),
                "uses_model": row.uses_model,
                "uses": row.uses,
                "encoding": row.encoding or None,
                "overall": row.overall and row.overall._asdict(),
                "scenarios": {name: cell_json(row, name, cell) for name, cell in row.cells.items()},
            }
            for row in results.rows
        ],
        "probability_of_improvement": improvement_records(results.improvements),
        "runs": run_records(results),
        "failures": list(results.failures.values()),
        "notices": list(results.notices),
    }


def report_files(has_comparison: bool = True, suites: Iterable[str] = BUDGETS) -> set[str]:
    """What a report writes into its folder, besides figures/."""
    stems = [f"leaderboard-{suite}" for suite in suites] + ["ranking"] * has_comparison
    exported = {f"{stem}.{kind}" for stem in stems for kind in ("csv", "md", "tex")}
    return {"report.html", "results.json", *exported, *["runs.csv"] * has_comparison}
