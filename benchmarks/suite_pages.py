"""The tables and the figure that the manual makes from the published entries."""

from pages import ROOT, fill_in

from chlamydia_agents import Leaderboard
from chlamydia_agents.experiments import tables
from chlamydia_agents.experiments.tables import GENERATED, MEAN_REGRET, RANKING, WORST
from chlamydia_agents.learners.interface import SAMPLES
from chlamydia_agents.report import charts
from chlamydia_agents.suite.protocol import BUDGETS, track_of
from chlamydia_baselines.presentation.tables import as_csv, as_markdown
from chlamydia_env.support.files import write_text

PAGE = ROOT / "docs/suite.md"


def ranking(board: Leaderboard) -> str:
    """Return a track's ranking, with the mean processor time of a run."""
    records = []
    for entry in board.entries:
        seconds = sum(run.seconds for run in entry.runs) / len(entry.runs)
        records.append(tables.cells(board, entry) | {"a run": f"{seconds:.0f} s"})
    columns = [*RANKING, GENERATED, WORST, "seeds", "encoding", "reward", "a run"]
    return as_markdown(tables.as_rows(records, columns), text_columns=3)


def headline(boards: list[Leaderboard]) -> str:
    """Return the agents with a rank of three or better on a track, and the best that has none."""
    leaders, references = {}, {}  # dicts, as sets that keep their order
    for board in boards:
        track = track_of(board.suite)
        for entry in board.ranked:
            if board.rank(entry) <= 3:
                leaders[charts.label(entry, track)] = None
        best_reference = next(entry for entry in board.entries if entry.uses != SAMPLES)
        references[charts.label(best_reference, track)] = None

    header = ["agent"]
    rows = [[name] for name in leaders | references]
    for board in boards:
        track = track_of(board.suite)
        header += [f"{track} steps: rank", MEAN_REGRET, "seeds"]
        by_name = {
            charts.label(entry, track): tables.cells(board, entry) for entry in board.entries
        }
        for row in rows:
            cells = by_name.get(row[0], {})
            row += [cells.get(column, "–") for column in ("rank", MEAN_REGRET, "seeds")]
    return as_markdown([header, *rows])


def write_pages() -> None:
    boards = [Leaderboard(suite) for suite in BUDGETS]
    for board in boards:
        fill_in(PAGE, f"ranking {board.suite}", ranking(board))
        by_task = as_csv(tables.by_task(board.tasks, board.entries))
        write_text(ROOT / f"docs/results/suite-{board.suite}.csv", by_task)
    fill_in(ROOT / "README.md", "headline", headline(boards))
    charts.leaderboard_curves(*boards).savefig(ROOT / "docs/results/suite.png", dpi=110)
