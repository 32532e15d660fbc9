"""The results of `compare` as rows of cells, for the terminal, the page and the exported files."""

from typing import Any

from chlamydia_agents.experiments.results import Cell, Results, Row, encoding_label
from chlamydia_agents.learners.interface import USES
from chlamydia_agents.report.table_formatting import Table, improvement_records, with_interval
from chlamydia_agents.runs.training_run import Run

FORMAT, VERSION = "chlamydia-results", 1


def _by_what_they_use(rows: list[Row]) -> list[Row]:
    return sorted(rows, key=lambda row: USES.index(row.uses))


def _rank(results: Results, row: Row) -> int | None:
    return results.rank(next(agent for agent in results.agents if agent.name == row.name))


def _runs(results: Results, row: Row, scenario: str) -> list[Run]:
    folders = results.folders(scenario, row.name) if row.trained else []
    return [results.runs[folder] for folder in folders]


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
    for row in _by_what_they_use(results.rows):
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
    for row in _by_what_they_use(results.rows):
        budgets = _budgets(results, row)
        overall = [None if x is None else 100 * x for x in row.overall or (None, None, None)]
        figures = [x if x is None else f"{x:.2f}" for x in (*_scores(results, row), *overall)]
        names = [_rank(results, row), row.name, row.uses, row.encoding]
        table.append([*names, min(budgets, default=None), max(budgets, default=None), *figures])
    return table


def scenario_table(results: Results, scenario: str) -> Table:
    optimum = results.optimum(scenario)
    table: Table = [
        ["policy", "uses", "return", "regret", "% of optimum (95%)", "seeds", "steps", "note"]
    ]
    rows = [row for row in results.rows if scenario in row.cells]
    for row in _by_what_they_use(
        sorted(rows, key=lambda row: -round(row.cells[scenario].score.value, 9))
    ):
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


def run_records(results: Results) -> list[dict[str, Any]]:
    return [
        {"scenario": run.spec.scenario, "agent": run.spec.agent, "seed": run.spec.seed}
        | {"uses_model": run.uses_model, "encoding": encoding_label(run), "steps": run.steps}
        | run.result
        | {"seconds": run.seconds}
        for run in results.runs.values()
    ]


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
        "probability_of_improvement": improvement_records(results),
        "runs": run_records(results),
        "failures": list(results.failures.values()),
        "notices": list(results.notices),
    }
