"""The tables and the figure that the manual makes from the published entries."""

from pages import ROOT, fill_in

from chlamydia_agents import Suite
from chlamydia_agents.learners.interface import SAMPLES
from chlamydia_agents.report import charts, leaderboard_tables
from chlamydia_agents.report.table_formatting import MEAN_REGRET, columns
from chlamydia_agents.suite.leaderboard import Leaderboard
from chlamydia_agents.suite.protocol import BUDGETS
from chlamydia_baselines.presentation.tables import as_csv, as_markdown
from chlamydia_env.support.files import write_text

PAGE = ROOT / "docs/suite.md"
MEANS = MEAN_REGRET, "generated tasks, in % (95%)"


def ranking(board: Leaderboard) -> str:
    shown = "rank", "agent", "uses", *MEANS, "worst task, in %", "seeds", "encoding", "reward"
    table = columns(leaderboard_tables.ranking(board), *shown)
    seconds = [f"{sum(run.seconds for run in e.runs) / len(e.runs):.0f} s" for e in board.entries]
    timed = [[*row, time] for row, time in zip(table, ["a run", *seconds], strict=True)]
    return as_markdown(timed, text_columns=3)


def headline(boards: list[Leaderboard]) -> str:
    """The agents with a rank of three or better on a track, and the best that has no rank."""
    header, rows, best = ["agent"], {}, set()
    for i, board in enumerate(boards):
        track = Suite(board.suite).track
        header += [f"{track} steps: rank", *MEANS[:1], "seeds"]
        _, *table = columns(leaderboard_tables.ranking(board), "rank", MEANS[0], "seeds")
        for entry, own in zip(board.entries, table, strict=True):
            key = entry.uses != SAMPLES, charts.label(entry, track)
            rows.setdefault(key, ["–"] * 3 * len(boards))[3 * i : 3 * i + 3] = own
        others = [entry for entry in board.entries if entry.uses != SAMPLES]
        first = [entry for entry in board.ranked if board.rank(entry) <= 3]
        best |= {charts.label(entry, track) for entry in [*first, *others[:1]]}
    ordered = sorted(rows.items(), key=lambda row: row[0][0])
    return as_markdown([header, *([name, *cells] for (_, name), cells in ordered if name in best)])


def write_pages() -> None:
    boards = [Leaderboard(suite) for suite in BUDGETS]
    for board in boards:
        fill_in(PAGE, f"ranking {board.suite}", ranking(board))
        by_task = as_csv(leaderboard_tables.by_task(board))
        write_text(ROOT / f"docs/results/suite-{board.suite}.csv", by_task)
    fill_in(ROOT / "README.md", "headline", headline(boards))
    charts.leaderboard_curves(*boards).savefig(ROOT / "docs/results/suite.png", dpi=110)
