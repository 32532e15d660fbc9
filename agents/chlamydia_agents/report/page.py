"""The report: one self-contained page, with its tables and figures as files beside it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from chlamydia_agents.experiments.results import Results
from chlamydia_agents.experiments.score_table import AgentScores
from chlamydia_agents.report import charts, comparison_tables, leaderboard_tables
from chlamydia_agents.report.agent_sections import AgentSections, changed_entries
from chlamydia_agents.report.images import data_url, rendered
from chlamydia_agents.report.latex import as_latex
from chlamydia_agents.report.parallel_drawing import Claim, drawing_in_parallel
from chlamydia_agents.report.results_copy import ResultsCopy
from chlamydia_agents.report.table_formatting import (
    MEAN_REGRET,
    Table,
    columns,
    from_records,
    improvement_table,
    in_words,
)
from chlamydia_agents.runs.folders import slug
from chlamydia_agents.suite.leaderboard import Leaderboard
from chlamydia_agents.suite.protocol import BUDGETS
from chlamydia_baselines.presentation.plotting import save_figure
from chlamydia_baselines.presentation.tables import as_csv, as_markdown
from chlamydia_env.support import files
from chlamydia_env.support.progress import progress_bar
from chlamydia_env.support.signals import interruptible


@interruptible()
def write_report(results: Results, out: files.PathLike, *, progress: bool | None = None) -> Path:
    """Write a report: one self-contained page, its tables and its figures.

    Runs of the suite are ranked among the published agents. What cannot be loaded or drawn is left
    out, with a warning and a notice on the page.

    Args:
        results: What `compare`, `benchmark` or `Results.read` returned.
        out: The folder to write to.
        progress: Whether to show a bar. By default there is one in a terminal.

    Returns:
        The path of `report.html`.

    Raises:
        ValueError: If there is no finished run to report.
    """
    return write_files(ResultsCopy(results, out), out, progress)


def write_files(results: ResultsCopy, out: files.PathLike, progress: bool | None = None) -> Path:
    if not (results.runs or results.suite_runs):
        raise ValueError("there is no finished run to report on")
    folder, boards = Path(out), results.leaderboards
    files.check_writable(folder)
    to_write = report_files(bool(results.runs), [board.suite for board in boards])
    for name in sorted(to_write - _written_earlier(folder)):
        files.rename_existing(folder / name)
    content = _comparison(results, folder, progress) if results.runs else {}
    content["boards"] = [_leaderboard(results, board, folder) for board in boards]
    templates = Environment(
        loader=PackageLoader(__package__, "templates"), autoescape=True, undefined=StrictUndefined
    )
    page = templates.get_template("page.html").render(content, results=results)
    summary = comparison_tables.as_json(results)
    summary["leaderboards"] = [leaderboard_tables.as_json(board) for board in boards]
    files.write_text(folder / "curves.csv", as_csv(comparison_tables.curves(results)))
    files.write_json(folder / "results.json", summary)
    files.write_text(folder / "report.html", page)
    results.cache.remove_unused()
    return folder / "report.html"


def report_files(has_comparison: bool = True, suites: Iterable[str] = BUDGETS) -> set[str]:
    """What a report writes into its folder, besides figures/."""
    names = {"report.html", "results.json", "curves.csv"}
    stems = [f"leaderboard-{suite}" for suite in suites]
    if has_comparison:
        names.add("runs.csv")
        stems.append("ranking")
    return names | {f"{stem}.{kind}" for stem in stems for kind in ("csv", "md", "tex")}


def _leaderboard(results: ResultsCopy, board: Leaderboard, folder: Path) -> dict[str, Any]:
    ranking, stem = leaderboard_tables.ranking(board), f"leaderboard-{board.suite}"
    _export(folder / stem, ranking, leaderboard_tables.ranking_numbers(board))
    for problem in changed_entries(results, board.suite):
        results.add_notice(problem)
    draw = partial(charts.leaderboard_curves, board)
    return {
        "suite": board.suite,
        "ranking": ranking,
        "unranked": leaderboard_tables.unranked(board) if board.unranked else None,
        "chart": board.entries and _chart(results, draw, folder / "figures" / stem, board.entries),
        "by_task": leaderboard_tables.by_task(board),
        "improvements": improvement_table(board),
        "settings": leaderboard_tables.settings(board),
        "versions": leaderboard_tables.versions(board),
    }


def _comparison(results: ResultsCopy, folder: Path, progress: bool | None) -> dict[str, Any]:
    scenarios, figures = [], folder / "figures"
    with (
        drawing_in_parallel(results, figures, results.cache) as claim,
        progress_bar("report", len(results.scenarios), progress) as bar,
    ):
        ranking = comparison_tables.ranking(results)
        _export(folder / "ranking", ranking, comparison_tables.ranking_numbers(results))
        files.write_text(
            folder / "runs.csv", as_csv(from_records(comparison_tables.run_records(results)))
        )
        for scenario in results.scenarios:
            scenarios.append(_scenario(results, scenario, figures, claim))
            bar(len(scenarios))
    overall = {
        draw.__name__: _chart(
            results, partial(draw, results), figures / draw.__name__, results.agents
        )
        for draw in (charts.intervals, charts.profiles)
    }
    versions = {" ".join(pair) for run in results.runs.values() for pair in run.versions.items()}
    return overall | {
        "scenarios": scenarios,
        "ranking": ranking,
        "improvements": improvement_table(results),
        "versions": sorted(versions),
    }


def _written_earlier(folder: Path) -> set[str]:
    try:
        earlier = files.read_json(folder / "results.json")
        suites = [board["suite"] for board in earlier.get("leaderboards", ())]
        is_ours = earlier["format"] == comparison_tables.FORMAT
        names = report_files(bool(earlier["runs"]), suites) if is_ours else set()
        return names if "curves" in earlier else names - {"curves.csv"}
    except (OSError, LookupError, TypeError, ValueError):
        was_interrupted = (folder / "figures").is_dir() and not (folder / "results.json").exists()
        return report_files() if was_interrupted else set()


def _export(stem: Path, shown: Table, numbers: Table) -> None:
    files.write_text(f"{stem}.csv", as_csv(numbers))
    files.write_text(f"{stem}.md", as_markdown(shown, text_columns=3))
    effort = "budget" if "budget" in shown[0] else "seeds"
    narrow = columns(shown, *shown[0][:3], MEAN_REGRET, effort)
    files.write_text(f"{stem}.tex", as_latex(narrow, 3, {shown[0][1]: 0.27, "budget": 0.16}))


def _scenario(results: ResultsCopy, scenario: str, figures: Path, claim: Claim) -> dict[str, Any]:
    sections, agents = AgentSections(results, scenario, figures, results.cache), []
    for name in [row.name for row in results.rows if row.trained and scenario in row.cells]:
        claim(scenario, name)
        section, run = sections.section(name), results.runs[results.median_folder(scenario, name)]
        for problem in section.problems:
            results.add_notice(problem)
        settings = in_words(asdict(run.spec.settings))
        agents.append({"name": name, "run": run, "settings": settings, "section": section})
    draw = partial(charts.scenario_curves, results, scenario)
    shown = sorted((agent.on(scenario) for agent in results.agents), key=lambda agent: agent.name)
    critics = [run.critic_curve for run in results.runs.values() if run.spec.scenario == scenario]
    draw_critics = partial(charts.critic_curves, results, scenario)
    stem = f"critic-{slug(scenario)}"
    return {
        "critics": any(critics) and _chart(results, draw_critics, figures / stem, shown, critics),
        "name": scenario,
        "table": comparison_tables.scenario_table(results, scenario),
        "chart": _chart(results, draw, figures / f"regret-{slug(scenario)}", shown),
        "agents": agents,
    }


def _chart(
    results: ResultsCopy,
    draw: Callable[[], Figure],
    stem: Path,
    shown: Sequence[AgentScores],
    more: Any = None,
) -> str | None:
    """It is drawn again only if the agents or the runs that it shows have changed."""
    inputs = [[agent.name, *map(asdict, agent.runs)] for agent in shown], more
    png, pdf = Path(f"{stem}.png"), Path(f"{stem}.pdf")

    def make() -> str:
        figure = draw()
        image = rendered(figure, png)
        save_figure(figure, stem, ["pdf"])
        return data_url(image)

    try:
        return results.cache.get(stem.name, inputs, make, [png, pdf])
    except OSError:
        raise
    except Exception as error:
        results.add_notice(f"the chart {stem.name} is not drawn: {type(error).__name__}: {error}")
        return None
