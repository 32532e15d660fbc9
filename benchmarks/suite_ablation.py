"""What each idea of categorical-ppo is worth, on the tuning tasks of the `1m` track.

It leaves out one idea at a time, resumes from runs/ablation, and updates the table in the manual.
"""

import sys

from pages import ROOT, fill_in

from chlamydia_agents import Experiment, Suite, compare
from chlamydia_agents.experiments.statistics import mean_difference
from chlamydia_baselines.presentation.tables import as_csv, as_markdown
from chlamydia_env.support.files import write_text

SEEDS = [30_000, 30_001, 30_002]  # neither the search's nor the suite's
CHANGES = {
    "all ideas": {},
    "a separate logit for each level": {"hyperparameters": {"policy_kwargs": {"bumps": 0}}},
    "no entropy bonus": {"hyperparameters": {"ent_coef": 0}},
    "the likeliest level as the action": {"hyperparameters": {"policy_kwargs": {"radius": 0}}},
    "no sines and cosines": {"features": {"frequencies": []}},
    "no smooth start": {"hyperparameters": {"policy_kwargs": {"smoothness": 0}}},
    "tanh without layer normalisation": {
        "hyperparameters": {"policy_kwargs": {"activation_fn": "Tanh"}}
    },
    "no rescaling of the values": {"hyperparameters": {"rescale_values": False}},
}

if __name__ == "__main__":
    tasks = Suite("1m").tuning_tasks
    agents = {
        name.replace(" ", "-"): {"agent": "categorical-ppo-1m"} | change
        for name, change in CHANGES.items()
    }
    results = compare(Experiment(agents, tasks, seeds=SEEDS, checkpoints=1), ROOT / "runs/ablation")
    if results.failures:
        sys.exit("\n".join(results.failures.values()))
    found = {own.name: own for own in results.learners}
    regrets = {
        name: [found[key].regrets[task] for task in tasks]
        for name, key in zip(CHANGES, agents, strict=True)
    }
    table = [["variant", "mean regret in %", "more than with all ideas (95%)", "worst run"]]
    for name, own in regrets.items():
        loss = "{:+.2f} ({:+.2f} to {:+.2f})".format(*mean_difference(own, regrets["all ideas"]))
        mean = found[name.replace(" ", "-")].mean.value
        worst = max(seeds.max() for seeds in own)
        table.append([name, f"{mean:.2f}", loss if CHANGES[name] else "–", f"{worst:.2f}"])
    fill_in(ROOT / "docs/own-agents.md", "ablation", as_markdown(table))
    runs = [
        [own.name, run.task, run.seed, 100 * (1 - run.score)]
        for own in found.values()
        for run in own.runs
    ]
    write_text(
        ROOT / "benchmarks/suite-tuning/categorical-ppo-ablation.csv",
        as_csv([["variant", "task", "seed", "regret"], *runs]),
    )
