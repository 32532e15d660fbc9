"""A report over one that a release wrote has the same files and figures."""

import csv
import io
import json
import zipfile
from pathlib import Path

import pytest

from chlamydia_agents import write_report
from compatibility.corrections import corrected
from compatibility.releases import each_release
from compatibility.snapshots import assert_holds


def unpack_report(release):
    zipfile.ZipFile(io.BytesIO(release.read("report.zip"))).extractall()


@pytest.mark.slow
@each_release("report.zip")
@pytest.mark.usefixtures("no_training", "blank_figures", "published_then")
def test_a_report_is_written_over_an_old_one_and_its_cache(release, chlamydia):
    def listed():
        files = (path for path in Path("report").rglob("*") if path.is_file())
        return {path for path in files if ".cache" not in path.parts}

    def tables():
        texts = {path.name: path.read_text("utf-8") for path in Path("report").glob("*.csv")}
        return {name: [*csv.DictReader(text.splitlines())] for name, text in texts.items()}

    unpack_report(release)
    then, files, cells = json.loads(Path("report/results.json").read_text()), listed(), tables()
    then["leaderboards"] = corrected(release, then.get("leaderboards", []))
    cells |= {
        name: corrected(release, rows) for name, rows in cells.items() if "leaderboard" in name
    }
    assert_holds(chlamydia(release.frozen("figures", "report"), "--json").json, then)
    assert_holds(json.loads(Path("report/results.json").read_text()), then)
    assert_holds(tables(), cells)
    assert listed() == files | {Path("report/curves.csv")}  # none was kept aside


@each_release("report.zip")
@pytest.mark.usefixtures("stored", "blank_figures")
def test_a_report_removes_the_old_figures_that_it_lacks(release):
    """The old cache names them. These results were pickled after a report, and hold a cache too."""
    unpack_report(release)
    assert len([*Path("report/figures").glob("leaderboard-*")]) == 4
    write_report(results := release.unpickle("reported-results"), "report")
    assert not results.notices and not [*Path("report/figures").glob("leaderboard-*")]
