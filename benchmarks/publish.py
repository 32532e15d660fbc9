"""Train what the published benchmark lacks, and update all that is made from it.

python benchmarks/publish.py runs/published
"""

import shutil
import sys
from pathlib import Path

from pages import fill_in

from chlamydia_agents import Results, compare, write_report
from chlamydia_agents.report import comparison_tables
from chlamydia_agents.report.table_formatting import Table
from chlamydia_agents.runs.pretrained import SHIPPED
from chlamydia_agents.runs.training_run import RECORD, WEIGHTS
from chlamydia_baselines.presentation.tables import as_markdown

HERE = Path(__file__).parent
PAGE = HERE.parent / "docs/results.md"
FIGURES = ["intervals.png", "profiles.png", "regret-balanced.png", "regret-toxic-eb.png"]


def ship_best_agents(results: Results) -> Table:
    """The best algorithm's median seed, for each scenario."""
    table: Table = [["scenario", "agent", "seed", "exact return", "% of optimum"]]
    learners = [row for row in results.rows if not row.uses_model]
    for scenario in results.scenarios:
        best = max(learners, key=lambda row: round(row.cells[scenario].score.value, 9))
        folder = results.median_folder(scenario, best.name)
        (SHIPPED / scenario).mkdir(parents=True, exist_ok=True)
        for name in RECORD, WEIGHTS:
            shutil.copy(folder / name, SHIPPED / scenario)
        run = results.runs[folder]
        figures = f"{run.result['expected_return']:.4f}", f"{100 * run.score:.2f}"
        table.append([scenario, best.name, run.spec.seed, *figures])
    return table


def budgets(results: Results) -> Table:
    table: Table = [["agent", *results.scenarios]]
    for row in results.rows:
        if row.trained:
            groups = [[results.runs[f] for f in results.folders(s, row.name)] for s in row.cells]
            cells = [
                f"{g[0].spec.settings.steps:,}; {max(r.seconds for r in g):.0f} s" for g in groups
            ]
            table.append([row.name, *cells])
    return table


if __name__ == "__main__":
    out = Path(sys.argv[1])
    for experiment in "published.toml", "published-model-based.toml":
        results = compare(HERE / experiment, out)
        if results.failures:
            sys.exit("\n".join(results.failures.values()))
    write_report(results, out)
    shutil.copy(out / "runs.csv", HERE / "published.csv")
    (PAGE.parent / "results").mkdir(exist_ok=True)
    for name in FIGURES:
        shutil.copy(out / "figures" / name, PAGE.parent / "results")

    fill_in(PAGE, "ranking", as_markdown(comparison_tables.ranking(results), text_columns=4))
    fill_in(PAGE, "budgets", as_markdown(budgets(results)))
    fill_in(PAGE, "shipped", as_markdown(ship_best_agents(results), text_columns=2))
