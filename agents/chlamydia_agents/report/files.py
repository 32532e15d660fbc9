"""The files of a report, and keeping a user's own from being overwritten by them."""

from collections.abc import Iterable
from pathlib import Path

from chlamydia_agents.report.results_json import FORMAT
from chlamydia_agents.suite.protocol import BUDGETS
from chlamydia_env.support.files import read_json, rename_existing


def report_files(has_comparison: bool = True, suites: Iterable[str] = BUDGETS) -> set[str]:
    """Return the names of what a report writes into its folder, besides figures/."""
    names = {"report.html", "results.json", "curves.csv"}
    stems = [f"leaderboard-{suite}" for suite in suites]
    if has_comparison:
        names.add("runs.csv")
        stems.append("ranking")
    return names | {f"{stem}.{kind}" for stem in stems for kind in ("csv", "md", "tex")}


def make_room(folder: Path, names: set[str]) -> None:
    """Rename each file of these names that no earlier report wrote."""
    for name in sorted(names - _written_earlier(folder)):
        rename_existing(folder / name)


def _written_earlier(folder: Path) -> set[str]:
    """Return the names of the files that an earlier report, of any release, wrote here."""
    summary = folder / "results.json"
    if not summary.exists():
        was_interrupted = (folder / "figures").is_dir()
        return report_files() if was_interrupted else set()
    try:
        earlier = read_json(summary)
        if earlier["format"] != FORMAT:
            return set()
        suites = [board["suite"] for board in earlier.get("leaderboards", ())]
        names = report_files(bool(earlier["runs"]), suites)
    except (OSError, LookupError, TypeError, ValueError):
        return set()
    return names if "curves" in earlier else names - {"curves.csv"}
