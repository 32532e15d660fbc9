"""Writing the report of some results, and showing its tables in the terminal."""

import sys
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

from chlamydia_agents.commands.console import print_json, print_table
from chlamydia_agents.learners.interface import SAMPLES
from chlamydia_agents.runs.training_run import ERROR
from chlamydia_agents.training.stopping import stop_message
from chlamydia_env.support.files import read_json

if TYPE_CHECKING:
    from chlamydia_agents.experiments.results import Results
    from chlamydia_agents.suite.leaderboard import Leaderboard


def write_and_print_report(given: "Results", out: Path, as_json: bool) -> None:
    from chlamydia_agents.report import comparison_tables
    from chlamydia_agents.report.page import write_files
    from chlamydia_agents.report.results_copy import ResultsCopy

    results = ResultsCopy(given, out)
    for folder, failure in results.failures.items():
        where = folder / ERROR if (folder / ERROR).is_file() else folder
        print(f"failed: {failure} (see {where})", file=sys.stderr)
    count = len(results.runs) + len(results.suite_runs)
    kept = f"all {count} finished runs are kept; chlamydia report draws their page"
    with stop_message(lambda: kept):
        page = write_files(results, out) if count else None
    if as_json:
        content = read_json(out / "results.json") if page else comparison_tables.as_json(results)
        print_json(content | {"report": page and str(page)})
    elif page:
        if len(results.scenarios) > 1:
            _print_by_kind("all scenarios", [row[:4] for row in comparison_tables.ranking(results)])
        for scenario in results.scenarios:
            _print_by_kind(scenario, comparison_tables.scenario_table(results, scenario))
        for board in results.leaderboards:
            _print_leaderboard(board)
        print(f"The report is {page}, and its figures are in {out / 'figures'}")


def _print_leaderboard(board: "Leaderboard") -> None:
    from chlamydia_agents.report import leaderboard_tables

    table = [["rank", "agent", "uses", "mean (95%)", "generated", "worst", "seeds", "steps"]]
    for row in leaderboard_tables.ranking(board)[1:]:
        *names, _, mean, generated, _, worst, seeds, steps = row[:10]
        table.append([*names, mean, generated.split()[0], worst.split()[0], seeds, steps])
    _print_by_kind(f"track {board.suite}", table)
    for entry in board.unranked:
        print(f"{entry.name} has no rank: {'; '.join(entry.reasons)}")


def _print_by_kind(title: str, table: list[list[Any]]) -> None:
    """To fit 80 columns, gaps stand for the third column, which says what each row uses."""
    shown: list[list[Any] | None] = []
    for before, (rank, name, uses, *figures) in pairwise([[0, 0, SAMPLES], *table[1:]]):
        shown += [None] if uses != before[2] else []
        shown.append([f"{rank} {name}", *figures])
    title += ": regret in per cent of the optimum; rows after a gap use the model"
    print_table(
        title, [table[0][1], *(name.replace("mean regret", "mean") for name in table[0][3:])], shown
    )
