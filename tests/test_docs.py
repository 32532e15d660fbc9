"""Every ```python, ```sh, ```toml and ```json block of the docs runs, page by page, in order.

A second word after a block's language names the marker under which it runs.
Budgets and hosts are cut, so these tests show that the examples work and not what they score.
Lines that install or start servers are in ```text blocks; other tests cover them.
The one command of paper.md is slow, and the tests of the commands run it.
"""

import ast
import json
import re

import pytest

from manual import PAGES, ROOT, blocks, smaller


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
def test_examples_run(name, tag, run_examples):
    run_examples(blocks(PAGES[name], tag))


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
