"""What a user's program may ask for, in a frozen folder as the working directory.

It is run on a release when that is frozen, and again on today's code. So it uses public names only,
and a call that a release has frozen stays as it is.
"""

from pathlib import Path

import numpy as np
from stable_baselines3 import PPO

import chlamydia_agents as agents
import chlamydia_baselines as baselines
from chlamydia_env import make_env
from compatibility.released import tiny_env

SMALLEST_TASK = "instance-1042"
OWN_LOOP = {"agent": "own loop", "out": "suite-loop", "settings": {"keep": 20}}
STATED_LOOP = {"agent": "stated", "out": "suite-stated", "uses": "model"}


def run_folder(agent, seed=0):
    return next(Path("experiment").glob(f"*/{agent}/seed-{seed}"))


def play_trial(trial, **stated):
    """A user's own loop, with one step."""
    env = trial.make_env()
    env.reset(seed=trial.seed)
    trial.record(lambda seen: 0 * seen[:, :1], env)
    env.step(np.ones(1, np.float32))
    return trial.finish(lambda seen: ((20 + trial.seed) / seen[:, :1]).clip(0, 1), env, **stated)


def estimated_regret(policy, env):
    """From fixed episodes, so that it is the same in every release."""
    return baselines.estimate_regret(policy, env, 20, seed=3).regret


def preset_settings(agent, scenario):
    (spec,) = agents.Experiment([agent], [scenario], seeds=1).plan().values()
    return spec.settings


def standings(board):
    """A leaderboard's figures. Its runs' curves and settings are in the report's results.json."""
    entries = {
        entry.name: {
            "rank": board.rank(entry),
            "published": entry.published,
            "uses": entry.uses,
            "reasons": entry.reasons,
            "scores": {f"{run.task}, {run.seed}": run.score for run in entry.runs},
            "regrets": entry.regrets,
            "mean": (entry.mean.value, *entry.bootstrap_mean[1:]),
            "interval": entry.mean[1:],
            "interquartile_mean": tuple(entry.interquartile_mean),
            "worst": entry.worst,
            "settings": entry.runs[0].settings,
        }
        for entry in [*board.entries, *board.apart]
    }
    kinds = {"entries": board.entries, "ranked": board.ranked, "apart": board.apart}
    names = {kind: [entry.name for entry in own] for kind, own in kinds.items()}
    return {"suite": board.suite, **names, "by name": entries}


def _rule():
    return baselines.Rule("hold", 8, tiny_env())


def _agent(name):
    return agents.load(run_folder(name))


def _gaussian(seen):
    return baselines.Gaussian((8 / seen[:, 0]).clip(0, 1), 0.1)


def _callback():
    agent, callback = _agent("ppo"), agents.RegretCallback()
    model = PPO.load("ppo.zip", agent.make_env(), n_steps=8, batch_size=8, learning_rate=0.0)
    model.learn(8, callback)
    return callback.history


def _own_entry():
    return agents.Suite("100k").leaderboard("suite-parts").apart[0]


# What public functions return. Each is also frozen as a pickle.
OBJECTS = {
    "evaluation": lambda: baselines.evaluate(_rule(), tiny_env()),
    "diagnosis": lambda: baselines.diagnose(_rule(), tiny_env()),
    "curves": lambda: baselines.generation_curves(_rule(), tiny_env()),
    "episodes": lambda: baselines.simulate(_rule(), tiny_env(), 5),
    "gradient": lambda: baselines.policy_gradient(_agent("ppo").model, _agent("ppo").make_env()),
    "gradient-weights": lambda: baselines.gradient_weights(
        _gaussian, tiny_env(), deterministic=False
    ),
    "true-values": lambda: baselines.true_values(_rule(), tiny_env(), gamma=0.9),
    "discounted-solution": lambda: baselines.solve(tiny_env(), gamma=0.9),
    "mdp": lambda: baselines.export_mdp(make_env("threshold", capacity=6), [0, 0.5, 1]),
    "solution": lambda: baselines.solve(tiny_env()),
    "risk-solution": lambda: baselines.solve_risk(tiny_env(), cvar=0.5),
    "best-rule": lambda: baselines.best_rule("hold", tiny_env()),
    "gaussian": lambda: baselines.Gaussian(0.5, 0.1),
    "categorical": lambda: baselines.Categorical([[0.25, 0.75]]),
    "agent": lambda: _agent("learned-model"),
    "critic": lambda: agents.critic_error(_agent("ppo")),
    "critic-of-dqn": lambda: agents.critic_error(_agent("dqn")),
    "no-critic": lambda: agents.critic_error(_agent("own")),
    "callback-history": _callback,
    "experiment": lambda: agents.Experiment.from_toml("experiment.toml"),
    "plan": lambda: agents.Experiment.from_toml("experiment.toml").plan(),
    "results": lambda: agents.Results.read("experiment"),
    "failed-results": lambda: agents.Results.read("failed"),
    "suite-results": lambda: agents.Results.read("suite-parts", "suite-stated"),
    "suite-run": lambda: agents.load(f"suite-parts/100k-v0/{SMALLEST_TASK}/fitted-q/seed-0").run,
    "suite": lambda: agents.Suite("1m"),
    "entry": _own_entry,
    "estimate": lambda: baselines.estimate_regret(_rule(), tiny_env(cost="time"), 20),
    "estimated-results": lambda: agents.Results.read("suite-estimated", "recurrent-run"),
    "constrained": lambda: baselines.solve_constrained(tiny_env(cost="time"), 4),
    "front": lambda: baselines.pareto_front(make_env("threshold", capacity=6, cost="time")),
}


def _ask_results(results):
    (scenario,) = results.scenarios
    return {
        "folders": results.folders(scenario, "fitted-q"),
        "median_folder": results.median_folder(scenario, "fitted-q"),
        "optimum": results.optimum(scenario),
    }


# What their methods answer.
QUESTIONS = {
    "evaluation": lambda it: [it.summary(), it.cvar(0.25), it.quantile(0.5)],
    "diagnosis": lambda it: [it.costliest(3), it.value(4, 1), it.q(4, 1, 0.5)],
    "solution": lambda it: [it.value(np.arange(12), 1), it.q(4, 1, 0.5)],
    "true-values": lambda it: [it.value(4, 1), it.q(4, 1, 0.5)],
    "risk-solution": lambda it: it.action(1, 0),
    "front": lambda it: it.hypervolume((0, 10)),
    "critic": lambda it: [it.summary(), it.in_words()],
    "experiment": lambda it: [*it.plan()],
    "results": _ask_results,
    "suite-run": lambda it: [it.spec.as_json(), it.spec.env_keywords()],
    "entry": lambda it: it.runs[0].as_json(),
}


def with_answers(name, thing):
    return {"itself": thing} | ({"answers": QUESTIONS[name](thing)} if name in QUESTIONS else {})
