"""Run docs/offline.md, and draw its figure. It needs the venv of `make test-clients`:

.venvs/d3rlpy/bin/python benchmarks/offline_figure.py
"""

import os
import re
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from pages import ROOT
from scipy.stats import spearmanr


def draw(candidates: list[str], exact: np.ndarray, estimates: dict[str, Any]) -> Figure:
    figure = Figure((10, 3.8), layout="constrained")
    axes = figure.subplots(1, 3, sharex=True, sharey=True)
    for ax, (estimator, values) in zip(axes, estimates.items(), strict=True):
        error, correlation = np.abs(values - exact).mean(), spearmanr(values, exact).statistic
        ax.axline((exact[0], exact[0]), slope=1, color="lightgrey", zorder=0)
        for name, *point, marker in zip(candidates, exact, values, "osD^vP*", strict=True):
            ax.scatter(*point, marker=marker, label=name)
        title = f"{estimator}\nmean error {error:.0f} EBs, rank correlation {correlation:.2f}"
        ax.set_title(title, fontsize=10)
        ax.set_xlabel("exact value (EBs)")
    axes[0].set_ylabel("estimate (EBs)")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=7)
    return figure


if __name__ == "__main__":
    page, names = (ROOT / "docs/offline.md").read_text("utf-8"), {}
    with TemporaryDirectory() as os.environ["MINARI_DATASETS_PATH"]:
        for code in re.findall(r"^```python d3rlpy\n(.*?)^```", page, re.M | re.S):
            exec(code, names)
    figure = draw(list(names["candidates"]), names["exact"], names["estimates"])
    figure.savefig(ROOT / "docs/results/offline.png", dpi=110)
    for estimator, values in ({"exact": names["exact"]} | names["estimates"]).items():
        print(f"{estimator:30}", *(f"{value:7.1f}" for value in values))
