import shutil
import subprocess

import pytest

from chlamydia_agents.report.latex import as_latex
from chlamydia_agents.report.page import LATEX_WIDTHS

WIDEST = [
    ["rank", "agent", "uses", "mean regret in % (95%)", "budget"],
    [10, "W" * 60, "learned model", "100.00 (100.00–100.00)", "1,000,000 to 100,000,000"],
    ["–", r"[my_module:A|b] 50% <&> $\frac$ ~^#{*}", "model", "0.00", ""],
]


def test_users_text_stays_text():
    text = as_latex([["agent", "regret"], ["=a|b_c%<i>", -1]], 1, {})
    assert r"=a\textbar{}b\_c\%\textless{}i\textgreater{} & -1 \\" in text


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("size", ["10pt", "12pt"])
def test_the_widest_table_fits_an_article(tmp_path, size):
    preamble = rf"\documentclass[{size}]{{article}}\usepackage{{booktabs}}\begin{{document}}"
    text = preamble + as_latex(WIDEST, 3, LATEX_WIDTHS) + r"\end{document}"
    (tmp_path / "paper.tex").write_text(text, "utf-8")
    command = ["pdflatex", "-halt-on-error", "-draftmode", "paper.tex"]
    log = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    assert "Overfull" not in log
