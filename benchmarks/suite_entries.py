"""Publish entries, and update the pages: python benchmarks/suite_entries.py [100k 10 ppo dqn ...]

It trains the seeds that the published entries lack, up to that number, and publishes each seed as
soon as all tasks have it. It resumes from runs/suite. With no arguments it only writes the pages.
"""

import sys

from suite_pages import ROOT, write_pages

from chlamydia_agents import Results, Suite
from chlamydia_agents.experiments.comparison import train_missing
from chlamydia_agents.runs.store import RunStore
from chlamydia_agents.suite.benchmark import plan_entry
from chlamydia_agents.suite.budgeted_runs import execute_counted
from chlamydia_agents.suite.protocol import track_preset
from chlamydia_agents.suite.published_entries import publish, published_runs
from chlamydia_baselines import best_rule, evaluate
from chlamydia_baselines.policies.rules import RULES
from chlamydia_env.support.progress import say

OUT = ROOT / "runs/suite"
RULE = "best-rule"


def enter_best_rule(suite: Suite) -> Results:
    chosen = {}
    for trial in suite.trials(RULE, OUT, uses="model"):
        env = trial.make_env()
        if trial.task not in chosen:
            rules = [best_rule(name, env) for name in RULES]
            chosen[trial.task] = max(rules, key=lambda rule: evaluate(rule, env).expected_return)
        trial.finish(chosen[trial.task], env, steps=0)
    return Results.read(OUT)


def train(agent: str, suite: Suite, first_seed: int) -> Results:
    planned = plan_entry(agent, suite.name, None, {}, None, len(suite.seeds))
    lacking = [spec for spec in planned if spec.seed >= first_seed]
    results = train_missing(RunStore(OUT), lacking, execute_counted)
    if results.failures:
        sys.exit("\n".join(results.failures.values()))
    return results


def enter(agent: str, suite: Suite) -> None:
    """Train and publish those seeds of the suite that an agent's published entry lacks."""
    name = track_preset(agent, suite.track)
    published = [run for run in published_runs(suite.name) if run.agent == name]
    new_seeds = suite.seeds[len(published) // len(suite.tasks) :]
    if not new_seeds:
        return
    results = enter_best_rule(suite) if agent == RULE else train(agent, suite, new_seeds[0])
    own = [
        run for run in results.suite_runs.values() if (run.suite, run.agent) == (suite.name, name)
    ]
    publish([*published, *(run for run in own if run.seed in new_seeds)])
    say(f"published {agent} on {suite!r}")


if __name__ == "__main__":
    if sys.argv[1:]:
        track, seeds, *agents = sys.argv[1:]
        for count in range(3, int(seeds) + 1):
            for agent in agents:
                enter(agent, Suite(track, count))
    write_pages()
