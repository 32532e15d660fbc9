"""The results of `compare` as rows of cells, for the terminal, the page and the exported files."""

from typing import Any

from chlamydia_agents.experiments.results import Cell, Results, Row, encoding_label
from chlamydia_agents.experiments.score_table import AgentScores, OneTask
from chlamydia_agents.learners.interface import USES
from chlamydia_agents.report.table_formatting import (
    MEAN_REGRET,
    PER_CENT,
    Table,
    improvement_records,
    with_interval,
)
from chlamydia_agents.runs.scored_run import ScoredRun
from chlamydia_agents.runs.training_run import Run

FORMAT, VERSION = "chlamydia-results", 1


def _by_what_they_use(results: Results) -> list[tuple[AgentScores, Row]]:
    pairs = zip(results.agents, results.rows, strict=True)
    return sorted(pairs, key=lambda pair: USES.index(pair[0].uses))


def _runs(results: Results, row: Row, *scenarios: str) -> list[Run]:
    groups = (results.folders(name, row.name) for name in scenarios if row.trained)
    return [results.runs[folder] for group in groups for folder in group]


def _budgets(results: Results, row: Row) -> list[int]:
    return sorted({run.spec.settings.steps for run in _runs(results, row, *row.cells)})


def ranking(results: Results) -> Table:
    table: Table = [["rank", "policy", "uses", MEAN_REGRET]]
    table[0] += [*(f"{name}, in %" for name in results.scenarios), "budget", "encoding"]
    for agent, row in _by_what_they_use(results):
        budgets = _budgets(results, row)
        steps = " to ".join(f"{n:,}" for n in sorted({*budgets[:1], *budgets[-1:]}))
        means = [
            f"{agent.regrets[s].mean():.2f}" if s in row.cells else "–" for s in results.scenarios
        ]
        names = [results.rank(agent) or "–", agent.label, row.uses]
        table.append(
            [*names, with_interval(results.mean_regret(agent)), *means, steps, row.encoding]
        )
    return table


def ranking_numbers(results: Results) -> Table:
    """To be computed with. Scenarios and `overall` are interquartile means of the return."""
    header = ["rank", "policy", "uses", "encoding", "min_budget", "max_budget", *results.scenarios]
    header += [name + end for name in ("overall", "mean_regret") for end in ("", "_low", "_high")]
    table: Table = [[*header, "estimated", "unit"]]
    unit = (
        f"{PER_CENT}: the return under each scenario and overall, and the regret under mean_regret"
    )
    for agent, row in _by_what_they_use(results):
        budgets, nothing = _budgets(results, row), (None, None, None)
        scores = [row.cells[s].score.value if s in row.cells else None for s in results.scenarios]
        shares = [
            x if x is None else f"{100 * x:.2f}" for x in (*scores, *(row.overall or nothing))
        ]
        names = [results.rank(agent), row.name, row.uses, row.encoding]
        steps = min(budgets, default=None), max(budgets, default=None)
        table.append(
            [
                *names,
                *steps,
                *shares,
                *(results.mean_regret(agent) or nothing),
                int(agent.is_estimated),
                unit,
            ]
        )
    return table


def scenario_table(results: Results, scenario: str) -> Table:
    optimum, part = results.optimum(scenario), OneTask(results, scenario)
    rows = {row.name: row for row in results.rows}
    table: Table = [
        ["rank", "policy", "uses", MEAN_REGRET, "return in EBs", "seeds", "steps", "note"]
    ]
    for agent in sorted(part.agents, key=lambda agent: USES.index(agent.uses)):
        runs = _runs(results, rows[agent.name], scenario)
        effort = [len(runs), f"{max(run.steps for run in runs):,}"] if runs else ["", ""]
        figures = with_interval(agent.mean), f"{agent.scores[scenario].mean() * optimum:.3f}"
        note = _note(rows[agent.name].cells[scenario])
        table.append([part.rank(agent) or "–", agent.label, agent.uses, *figures, *effort, note])
    return table


def _note(cell: Cell) -> str:
    if cell.restricted_optimum is None:
        return cell.detail
    return f"optimum of its levels: {cell.restricted_optimum:.3f}"


def run_records(results: Results) -> list[dict[str, Any]]:
    return [
        {"scenario": run.spec.scenario, "agent": run.spec.agent, "seed": run.spec.seed}
        | {"uses_model": run.uses != "samples", "encoding": encoding_label(run), "steps": run.steps}
        | run.result
        | {
            "seconds": run.seconds,
            "uses": run.uses,
            "estimated": int(run.is_estimate),
            "unit": "EBs",
        }
        for run in results.runs.values()
    ]


def curves(results: Results) -> Table:
    """A row for each checkpoint of each run, the suite's too."""
    table: Table = [["track", "scenario", "agent", "seed", "uses", "steps"]]
    table[0] += ["share_of_optimum", "regret_in_percent", "estimated"]
    for run in [*map(ScoredRun.of, results.runs.values()), *results.suite_runs.values()]:
        names = run.suite, run.task, run.agent, run.seed, run.uses
        table += [
            [*names, int(n), share, 100 * max(1 - share, 0), int(bool(run.interval))]
            for n, share in run.curve
        ]
    return table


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
                "rank": results.rank(agent),
                "mean_regret": (mean := results.mean_regret(agent)) and mean._asdict(),
                "uses_model": row.uses_model,
                "uses": row.uses,
                "estimated": agent.is_estimated,
                "encoding": row.encoding or None,
                "overall": row.overall and row.overall._asdict(),
                "scenarios": {name: cell_json(row, name, cell) for name, cell in row.cells.items()},
            }
            for agent, row in zip(results.agents, results.rows, strict=True)
        ],
        "probability_of_improvement": improvement_records(results),
        "curves": "curves.csv",
        "runs": run_records(results),
        "failures": list(results.failures.values()),
        "notices": list(results.notices),
    }
