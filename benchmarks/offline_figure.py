"""Run docs/offline.md, and keep its figure. It needs the venv of `make test-clients`:

.venvs/d3rlpy/bin/python benchmarks/offline_figure.py
"""

import os
import re
from contextlib import chdir
from tempfile import TemporaryDirectory

from pages import ROOT

if __name__ == "__main__":
    page, names = (ROOT / "docs/offline.md").read_text("utf-8"), {}
    with TemporaryDirectory() as datasets, chdir(ROOT / "docs/results"):
        os.environ["MINARI_DATASETS_PATH"] = datasets
        for code in re.findall(r"^```python d3rlpy\n(.*?)^```", page, re.M | re.S):
            exec(code, names)
    for estimator, values in ({"exact": names["exact"]} | names["estimates"]).items():
        print(f"{estimator:30}", *(f"{value:7.1f}" for value in values))
