"""Writing the report of some results, and showing its tables in the terminal."""

import sys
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
        for scenario in results.scenarios:
            title = f"{scenario}: EBs, and per cent of the optimum; rows after a gap use the model"
            header, *rows = comparison_tables.scenario_table(results, scenario)
            _print_by_kind(title, [name.replace(" of optimum", "") for name in header], rows)
        for board in results.leaderboards:
            _print_leaderboard(board)
        print(f"The report is {page}, and its figures are in {out / 'figures'}")


def _print_leaderboard(board: "Leaderboard") -> None:
    from chlamydia_agents.report import leaderboard_tables
    from chlamydia_agents.report.table_formatting import columns

    figures = "mean regret (95%)", "generated tasks (95%)", "worst task", "seeds", "steps"
    _, *table = columns(leaderboard_tables.ranking(board), "rank", "agent", "uses", *figures)
    rows = [
        [f"{rank} {name}", uses, mean, generated.split()[0], worst.split()[0], *rest]
        for rank, name, uses, mean, generated, worst, *rest in table
    ]
    title = f"track {board.suite}: regret in per cent; rows after a gap use the model"
    header = ["agent", "uses", "mean (95%)", "generated", "worst", "seeds", "steps"]
    _print_by_kind(title, header, rows)
    for entry in board.unranked:
        print(f"{entry.name} has no rank: {'; '.join(entry.reasons)}")


def _print_by_kind(title: str, header: list[str], rows: list[list[Any]]) -> None:
    """To fit 80 columns, gaps stand for the second column, which says what each row uses."""
    shown: list[list[Any] | None] = []
    for before, row in zip([[None, SAMPLES], *rows], rows, strict=False):
        if row[1] != before[1]:
            shown.append(None)
        shown.append([row[0], *row[2:]])
    print_table(title, [header[0], *header[2:]], shown)
