"""Publish entries, and update the pages: python benchmarks/suite_entries.py [100k ppo dqn ...]

It resumes from runs/suite. With no arguments it only writes the pages, from what is published.
"""

import sys

from pages import ROOT, fill_in

from chlamydia_agents import Results, Suite, benchmark
from chlamydia_agents.report import charts, leaderboard_tables
from chlamydia_agents.runs.training_run import SAMPLES
from chlamydia_agents.suite.leaderboard import Leaderboard
from chlamydia_agents.suite.protocol import BUDGETS, track_preset
from chlamydia_agents.suite.published_entries import publish
from chlamydia_baselines import best_rule, evaluate
from chlamydia_baselines.policies.rules import RULES
from chlamydia_baselines.presentation.tables import as_markdown
from chlamydia_env.support.progress import say

OUT, PAGE, RULE = ROOT / "runs/suite", ROOT / "docs/suite.md", "best-rule"


def enter_best_rule(suite: Suite) -> Results:
    chosen = {}
    for trial in suite.trials(RULE, OUT, uses="model"):
        env = trial.make_env()
        if trial.task not in chosen:
            rules = [best_rule(name, env) for name in RULES]
            chosen[trial.task] = max(rules, key=lambda rule: evaluate(rule, env).expected_return)
        trial.finish(chosen[trial.task], env, steps=0)
    return Results.read(OUT)


def enter(agent: str, suite: Suite) -> None:
    results = enter_best_rule(suite) if agent == RULE else benchmark(agent, suite.name, out=OUT)
    if results.failures:
        sys.exit("\n".join(results.failures.values()))
    own = (suite.name, track_preset(agent, suite.track))
    publish(run for run in results.suite_runs.values() if (run.suite, run.agent) == own)
    say(f"published {agent} on {suite.name}")


def ranking(board: Leaderboard) -> str:
    header, *rows = ([*row[:3], *row[4:-1]] for row in leaderboard_tables.ranking(board))
    seconds = [f"{sum(run.seconds for run in e.runs) / len(e.runs):.0f} s" for e in board.entries]
    timed = [[*row, time] for row, time in zip(rows, seconds, strict=True)]
    return as_markdown([[*header, "a run"], *timed], text_columns=3)


def headline(boards: list[Leaderboard]) -> str:
    header, rows = ["agent"], {}
    for column, board in enumerate(boards):
        track = Suite(board.suite).track
        header += [f"{track} steps: mean", "worst task"]
        for entry in board.entries:
            name = charts.label(entry, track)
            cells = rows.setdefault((entry.uses != SAMPLES, name), ["–"] * 2 * len(boards))
            cells[2 * column : 2 * column + 2] = f"{entry.mean.value:.2f}", f"{entry.worst[1]:.2f}"
    ordered = sorted(rows.items(), key=lambda row: row[0][0])
    return as_markdown([header, *([name, *cells] for (_, name), cells in ordered)])


def write_pages() -> None:
    boards = [board for suite in BUDGETS if (board := Leaderboard(suite)).ranked]
    for board in boards:
        fill_in(PAGE, f"ranking {board.suite}", ranking(board))
        fill_in(PAGE, f"tasks {board.suite}", as_markdown(leaderboard_tables.by_task(board)))
    fill_in(ROOT / "README.md", "headline", headline(boards))
    charts.leaderboard_curves(*boards).savefig(ROOT / "docs/results/suite.png", dpi=110)


if __name__ == "__main__":
    for agent in sys.argv[2:]:
        enter(agent, Suite(sys.argv[1]))
    write_pages()
