"""The search behind a preset of the suite: python benchmarks/suite_tuning.py 100k ppo dqn

It resumes from runs/tuning, stores the trials in suite-tuning/, and prints the best settings.
"""

import json
import sys
from pathlib import Path

import optuna
from pages import ROOT

from chlamydia_agents import Suite, tune
from chlamydia_agents.learners.presets import agent_settings
from chlamydia_agents.learners.settings import current_name
from chlamydia_agents.tuning.search_spaces import chosen_values
from chlamydia_baselines.presentation.tables import as_csv
from chlamydia_env.support.files import write_text

TRIALS, SEEDS = 12, 1


def trials_table(study: Path, algorithm: str) -> list[list[object]]:
    """Return a header, and a row for each trial of a study."""
    rows = []
    for trial in optuna.load_study(study_name="regret", storage=f"sqlite:///{study}").trials:
        row = {"regret": trial.value, "longest_run_seconds": trial.user_attrs.get("seconds")}
        for name, value in chosen_values(trial.params).items():
            is_nested = isinstance(value, list | dict)
            row[current_name(algorithm, name)] = json.dumps(value) if is_nested else value
        rows.append(row)
    return [list(rows[0]), *(list(row.values()) for row in rows)]


if __name__ == "__main__":
    track, *agents = sys.argv[1:]
    for agent in agents:
        folder = ROOT / "runs/tuning" / Suite(track).name / agent
        best = tune(agent, out=folder, track=track, trials=TRIALS, seeds=SEEDS)
        table = as_csv(trials_table(folder / "study.db", agent_settings(agent).algorithm))
        write_text(ROOT / f"benchmarks/suite-tuning/{agent}-{track}.csv", table)
        print(agent, json.dumps(best))
