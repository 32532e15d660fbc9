"""The report: one self-contained page, with its tables and figures as files beside it."""

from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from chlamydia_agents.experiments.results import Results
from chlamydia_agents.report import charts, standings, tables
from chlamydia_agents.report.agent_sections import AgentSections, changed_entries
from chlamydia_agents.report.cache import Cache
from chlamydia_agents.report.drawing_ahead import Claim, drawing_ahead
from chlamydia_agents.report.pictures import data_url, rendered
from chlamydia_agents.runs.folders import slug
from chlamydia_agents.suite.leaderboard import Leaderboard
from chlamydia_baselines.presentation.plotting import save_figure
from chlamydia_baselines.presentation.tables import as_csv, as_latex, as_markdown
from chlamydia_env.support.files import (
    PathLike,
    check_writable,
    keep_aside,
    read_json,
    write_json,
    write_text,
)
from chlamydia_env.support.progress import progress_bar


def write_report(results: Results, out: PathLike, *, progress: bool | None = None) -> Path:
    """Write report.html, the tables and figures/ into the folder `out`. Returns the page's path.

    Runs of the suite are ranked among the published agents. What cannot be loaded or drawn is left
    out, with a warning and a notice on the page.
    """
    if not (results.runs or results.suite_runs):
        raise ValueError("there is no finished run to report on")
    folder, figures = Path(out), Path(out, "figures")
    check_writable(folder)
    boards = standings.leaderboards(results)
    to_write = tables.report_files(bool(results.runs), [board.suite for board in boards])
    for name in sorted(to_write - _written_earlier(folder)):
        keep_aside(folder / name)
    cache = Cache(figures / ".cache")
    results._remembered = cache.get
    content = _comparison(results, folder, cache, progress) if results.runs else {}
    content["boards"] = [_board_part(results, board, folder, cache) for board in boards]
    templates = Environment(
        loader=PackageLoader(__package__, "templates"), autoescape=True, undefined=StrictUndefined
    )
    page = templates.get_template("page.html").render(content, results=results)
    summary = tables.as_json(results) | {"leaderboards": [*map(standings.as_json, boards)]}
    write_json(folder / "results.json", summary)
    write_text(folder / "report.html", page)
    cache.remove_unused()
    return folder / "report.html"


def _board_part(results: Results, board: Leaderboard, folder: Path, cache: Cache) -> dict[str, Any]:
    ranking, stem = standings.ranking(board), f"leaderboard-{board.suite}"
    _export(folder / stem, ranking, standings.ranking_numbers(board))
    for problem in changed_entries(results, board.suite):
        results.add_notice(problem)
    shown = [[entry.name, *map(asdict, entry.runs)] for entry in board.entries]
    draw, figure = partial(standings.regret_curves, board), folder / "figures" / stem
    return {
        "suite": board.suite,
        "ranking": ranking,
        "apart": standings.apart(board) if board.apart else None,
        "chart": _picture(results, draw, figure, cache, shown) if shown else None,
        "by_task": standings.by_task(board),
        "improvements": tables.improvement_table(
            [e.name for e in board.ranked], board.improvements
        ),
        "settings": standings.settings(board),
    }


def _comparison(
    results: Results, folder: Path, cache: Cache, progress: bool | None
) -> dict[str, Any]:
    scenarios, figures = [], folder / "figures"
    with (
        drawing_ahead(results, figures, cache) as claim,
        progress_bar("report", len(results.scenarios), progress) as bar,
    ):
        ranking = tables.ranking(results)
        _export(folder / "ranking", ranking, tables.ranking_numbers(results))
        write_text(folder / "runs.csv", as_csv(tables.runs_table(results)))
        for scenario in results.scenarios:
            scenarios.append(_scenario_part(results, scenario, figures, cache, claim))
            bar(len(scenarios))
    learners = [row.name for row in results.rows if not row.uses_model]
    return {
        "scenarios": scenarios,
        # Scores come before the descriptions here, so that they are the first thing seen.
        "ranking": [[*row[:2], row[-1], *row[5:-1], row[4], *row[2:4]] for row in ranking],
        "intervals": _chart(results, charts.intervals, figures / "intervals", cache),
        "profiles": _chart(results, charts.profiles, figures / "profiles", cache),
        "improvements": tables.improvement_table(learners, results.improvements),
        "versions": sorted(
            {" ".join(v) for r in results.runs.values() for v in r.versions.items()}
        ),
    }


def _written_earlier(folder: Path) -> set[str]:
    try:
        earlier = read_json(folder / "results.json")
        suites = [board["suite"] for board in earlier.get("leaderboards", ())]
        is_ours = earlier["format"] == tables.FORMAT
        return tables.report_files(bool(earlier["runs"]), suites) if is_ours else set()
    except (OSError, LookupError, TypeError, ValueError):
        was_interrupted = (folder / "figures").is_dir() and not (folder / "results.json").exists()
        return tables.report_files() if was_interrupted else set()


def _export(stem: Path, shown: tables.Table, numbers: tables.Table) -> None:
    write_text(f"{stem}.csv", as_csv(numbers))
    write_text(f"{stem}.md", as_markdown(shown, text_columns=4))
    write_text(f"{stem}.tex", as_latex(shown, text_columns=4))


def _scenario_part(
    results: Results, scenario: str, figures: Path, cache: Cache, claim: Claim
) -> dict[str, Any]:
    sections, agents = AgentSections(results, scenario, figures, cache), []
    for name in [row.name for row in results.rows if row.trained and scenario in row.cells]:
        claim(scenario, name)
        section, run = sections.section(name), results.runs[results.median_folder(scenario, name)]
        for problem in section.problems:
            results.add_notice(problem)
        settings = tables.in_words(asdict(run.spec.settings))
        agents.append({"name": name, "run": run, "settings": settings, "section": section})
    draw, stem = (
        partial(charts.regret_curves, scenario=scenario),
        figures / f"regret-{slug(scenario)}",
    )
    return {
        "name": scenario,
        "table": tables.scenario_table(results, scenario),
        "chart": _chart(results, draw, stem, cache, scenario),
        "agents": agents,
    }


def _chart(
    results: Results,
    draw: Callable[[Results], Figure],
    stem: Path,
    cache: Cache,
    scenario: str | None = None,
) -> str | None:
    """It is drawn again if a run that it shows has changed, or the agents that get colours have."""
    runs = [asdict(run) for run in results.runs.values() if scenario in (None, run.spec.scenario)]
    rows = sorted((row.name, row.uses_model, scenario in row.cells) for row in results.rows)
    return _picture(results, partial(draw, results), stem, cache, [runs, rows])


def _picture(
    results: Results, draw: Callable[[], Figure], stem: Path, cache: Cache, inputs: Any
) -> str | None:
    png, pdf = Path(f"{stem}.png"), Path(f"{stem}.pdf")

    def make() -> str:
        figure = draw()
        image = rendered(figure, png)
        save_figure(figure, stem, ["pdf"])
        return data_url(image)

    try:
        return cache.get(stem.name, inputs, make, [png, pdf])
    except OSError:
        raise
    except Exception as error:
        results.add_notice(f"the chart {stem.name} is not drawn: {type(error).__name__}: {error}")
        return None
