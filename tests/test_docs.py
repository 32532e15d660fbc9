"""Every ```python, ```sh, ```toml and ```json block of the docs runs, page by page, in order.

A second word after a block's language names the marker under which it runs.
Training budgets are cut, so these tests show that the examples work and not what they score.
Lines that install or start servers are in ```text blocks; other tests cover them.
The one command of paper.md is slow, and the tests of the commands run it.
"""

import json
import re
import shlex
import shutil
import sys
from dataclasses import replace
from pathlib import Path
from types import ModuleType

import pytest

from chlamydia_agents import Experiment
from chlamydia_agents.suite import protocol
from chlamydia_agents.training import run_specs
from chlamydia_env import make_env

KINDS = ("python", "sh", "toml", "json")
ROOT = Path(__file__).parent.parent
SMALLER = {  # the tutorial's PPO
    "40_960": "2048",
    'make_env("balanced", ': 'make_env("balanced", capacity=100, ',
    "np.arange(11)": "np.arange(7)",
}
PAGES = {
    page.stem: page
    for page in [
        ROOT / "README.md",
        ROOT / "CONTRIBUTING.md",
        ROOT / "CHANGELOG.md",
        *sorted(ROOT.glob("docs/*.md")),
    ]
}


def blocks(page, tag):
    found = re.findall(r"^```(\w+) ?(\w*)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
    return [(kind, code) for kind, own_tag, code in found if own_tag == tag and kind in KINDS]


@pytest.fixture
def brief_training(monkeypatch):
    settings = run_specs.agent_settings

    def brief(*arguments, **changes):
        return replace(settings(*arguments, **changes), steps=2)

    monkeypatch.setattr(run_specs, "agent_settings", brief)
    monkeypatch.setattr(Experiment, "_seeds", lambda self: [0])
    monkeypatch.setattr(protocol, "first_seeds", lambda count: (0,))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "tag"),
    [(name, "") for name, page in PAGES.items() if blocks(page, "") and name != "paper"]
    + [
        pytest.param(name, tag, marks=getattr(pytest.mark, tag))
        for name, page in PAGES.items()
        for tag in ("clients", "d3rlpy")
        if blocks(page, tag)
    ],
)
@pytest.mark.usefixtures("brief_training", "without_workers", "blank_figures")
def test_examples_run(name, tag, chlamydia, workdir, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(workdir / "minari"))
    shutil.copytree(ROOT / "examples", workdir / "examples")
    monkeypatch.setitem(sys.modules, "__main__", script := ModuleType("__main__"))
    for kind, code in blocks(PAGES[name], tag):
        if kind == "python":
            exec(code, vars(script))
        elif kind == "toml":
            (workdir / "experiment.toml").write_text(code, "utf-8")
        elif kind == "json":
            assert (
                make_env(json.loads(code)).unwrapped.model == make_env("instance-1").unwrapped.model
            )
        else:
            for line in code.splitlines():
                program, *arguments = shlex.split(
                    re.sub(r"--trials \d+ --seeds \d+", "--trials 2 --seeds 1", line)
                )
                if arguments[0] == "train" or "--agents" in arguments:  # a small host scores faster
                    arguments.append("--capacity=100")
                if arguments[0] == "benchmark":
                    arguments.append("--tasks=instance-1042")
                reply = chlamydia("", *arguments)
                assert (program, reply.code) == ("chlamydia", 0), (line, reply.err)


@pytest.mark.parametrize("page", PAGES.values(), ids=PAGES)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


@pytest.mark.slow
def test_the_tutorial_runs_and_draws_a_picture_at_each_step(workdir):
    import nbclient
    import nbformat

    notebook = nbformat.read(ROOT / "docs/tutorial.ipynb", 4)
    for cell in notebook.cells:
        for written, smaller in SMALLER.items():
            cell.source = cell.source.replace(written, smaller)
    one_seed = "from chlamydia_agents.suite import protocol; protocol.first_seeds = lambda _: (0,)"
    notebook.cells[1].source = f"{one_seed}\n{notebook.cells[1].source}"
    nbclient.NotebookClient(notebook, timeout=600).execute()
    shown = []
    for cell in notebook.cells:
        if cell.cell_type == "markdown" and "\n## " in f"\n{cell.source}":
            shown.append(set())
        for output in cell.get("outputs", []):
            shown[-1] |= output.get("data", {}).keys()
    assert ["image/png" in kinds for kinds in shown] == 7 * [True] + [False]
    assert sum("text/html" in kinds for kinds in shown) == 5
