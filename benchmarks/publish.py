"""Train what the published benchmark lacks, and update all that is made from it.

python benchmarks/publish.py runs/published
"""

import shutil
import sys
from pathlib import Path

from pages import fill_in

from chlamydia_agents import Results, compare, write_report
from chlamydia_agents.runs.pretrained import SHIPPED
from chlamydia_agents.runs.training_run import RECORD, WEIGHTS, read_run
from chlamydia_baselines.presentation.tables import as_markdown
from chlamydia_env.model.scenarios import SCENARIOS

HERE = Path(__file__).parent
PAGE = HERE.parent / "docs/results.md"


def ship_agents(results: Results) -> None:
    """Copy the median seed of PPO on each scenario into the package."""
    for scenario in results.scenarios:
        (SHIPPED / scenario).mkdir(parents=True, exist_ok=True)
        for name in RECORD, WEIGHTS:
            shutil.copy(results.median_folder(scenario, "ppo") / name, SHIPPED / scenario)


def write_page() -> None:
    table = [["scenario", "seed", "steps", "exact return in EBs", "% of the optimum"]]
    for scenario in SCENARIOS:
        run = read_run(SHIPPED / scenario)
        figures = f"{run.result['expected_return']:.4f}", f"{100 * run.score:.2f}"
        table.append([scenario, run.spec.seed, f"{run.spec.settings.steps:,}", *figures])
    fill_in(PAGE, "shipped", as_markdown(table))


if __name__ == "__main__":
    out = Path(sys.argv[1])
    for experiment in "published.toml", "published-model-based.toml":
        results = compare(HERE / experiment, out)
        if results.failures:
            sys.exit("\n".join(results.failures.values()))
    write_report(results, out)
    shutil.copy(out / "runs.csv", HERE / "published.csv")
    ship_agents(results)
    write_page()
