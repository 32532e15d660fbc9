"""Every ```python, ```sh, ```toml and ```json block of the docs runs, page by page, in order.

A second word after a block's language names the marker under which it runs.
Budgets and hosts are cut, so these tests show that the examples work and not what they score.
Lines that install or start servers are in ```text blocks; other tests cover them.
The one command of paper.md is slow, and the tests of the commands run it.
"""

import ast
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
SMALLER = {  # patterns in the examples, and what runs in their place
    r"--trials \d+ --seeds \d+": "--trials 2 --seeds 1",
    r"episodes=1000, seed": "episodes=100, seed",
    r'(make_env|ChlamydiaVecEnv)\("balanced", (?!capacity)(\d+, )?': r"\g<0>capacity=100, ",
    r"2 \*\* np.arange\(11\)": "2 ** np.arange(7)",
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


def smaller(code):
    for pattern, replacement in SMALLER.items():
        code = re.sub(pattern, replacement, code)
    return code


def on_a_small_host(command, arguments):
    line = " ".join(arguments)
    if command == "benchmark":
        return [*arguments, "--tasks=instance-1042"]
    names_its_env = re.search(r"--capacity|--track|pretrained|\.toml", line)
    is_slow = command in ("train", "compare", "tune") or re.search("--cvar|--noise|^hold", line)
    return [*arguments, "--capacity=100"] if is_slow and not names_its_env else arguments


@pytest.fixture
def brief_training(monkeypatch, brief_ppo):
    """Each agent trains with one seed, for one small rollout."""
    settings = run_specs.agent_settings

    def brief(*arguments, **changes):
        full = settings(*arguments, **changes)
        return replace(full, steps=2, num_envs=min(full.num_envs, 16))

    monkeypatch.setattr(run_specs, "agent_settings", brief)
    monkeypatch.setattr(Experiment, "_seeds", lambda self: [0])
    monkeypatch.setattr(protocol, "first_seeds", lambda count: (0,))
    monkeypatch.setattr("chlamydia_agents.tuning.search.TUNING_TASKS", ["instance-1042"])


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
            exec(smaller(code), vars(script))
        elif kind == "toml":
            (workdir / "experiment.toml").write_text(code, "utf-8")
        elif kind == "json":
            assert (
                make_env(json.loads(code)).unwrapped.model == make_env("instance-1").unwrapped.model
            )
        else:
            for line in smaller(code).splitlines():
                program, command, *arguments = shlex.split(line)
                reply = chlamydia(command, *on_a_small_host(command, arguments))
                assert (program, reply.code) == ("chlamydia", 0), (line, reply.err)


@pytest.mark.parametrize("page", PAGES.values(), ids=PAGES)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def run_cell(source, names):
    """Run it as a notebook does, and return the kinds of output that this would show."""
    import matplotlib.pyplot as plt

    *statements, last = ast.parse(source).body
    exec(compile(ast.Module(statements, []), "<cell>", "exec"), names)
    shown = set()
    if isinstance(last, ast.Expr):
        value = eval(ast.unparse(last), names)
        if not source.endswith(";") and hasattr(value, "_repr_html_") and value._repr_html_():
            shown.add("html")
    else:
        exec(ast.unparse(last), names)
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
        shown.add("picture")
    plt.close("all")
    return shown


@pytest.mark.slow
@pytest.mark.usefixtures("brief_training", "workdir")
def test_the_tutorial_runs_and_draws_a_picture_at_each_step():
    names, sections = {}, []
    for cell in json.loads((ROOT / "docs/tutorial.ipynb").read_text("utf-8"))["cells"]:
        source = "".join(cell["source"])
        if cell["cell_type"] == "code":
            sections[-1] |= run_cell(smaller(source), names)
        elif re.search("^## ", source, re.M):
            sections.append(set())
    assert ["picture" in shown for shown in sections] == 7 * [True] + [False]
    assert sum("html" in shown for shown in sections) == 5
