"""From what a user types on the command line to a policy and its env."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym

from chlamydia_agents.runs.agent import load
from chlamydia_agents.runs.pretrained import pretrained
from chlamydia_agents.runs.sb3_zip import load_sb3_zip
from chlamydia_baselines import NoisyPolicy, Rule, best_rule, solve
from chlamydia_baselines.policies.rules import RULES
from chlamydia_env import make_env
from chlamydia_env.model.scenarios import is_scenario, scenario_label
from chlamydia_env.model.stored_keywords import live_keywords
from chlamydia_env.support.argument_checks import suggestion
from chlamydia_env.support.optional_imports import import_object

POLICY_HELP = (
    "A run folder; optimal, random or pretrained; a rule at its best (constant, bang-bang, hold) "
    "or with a parameter (hold=340); your module:function; or an SB3 .zip, with --allow-code."
)


class NamedPolicy(NamedTuple):
    label: str
    policy: Any
    env: gym.Env[Any, Any]
    env_keywords: dict[str, Any]
    scenario: str

    def with_noise(self, noise: float, epsilon: float, stochastic: bool) -> "NamedPolicy":
        if not (noise or epsilon):
            return self
        if stochastic:
            raise ValueError("--stochastic cannot go with --noise or --epsilon")
        noisy = NoisyPolicy(self.policy, self.env, std=noise, epsilon=epsilon)
        added = f"noise {noise:g}" if noise else f"epsilon {epsilon:g}"
        return self._replace(label=f"{self.label} with {added}", policy=noisy)


def named_policy(name: str, options: Mapping[str, Any], allow_code: bool = False) -> NamedPolicy:
    """`options` are env keywords. A run folder brings its own, which they then change."""
    word, has_parameter, parameter = name.lower().partition("=")
    known = ["optimal", "random", "pretrained", *RULES]
    agent = load(name) if word not in known and Path(name).is_dir() else None
    if agent is not None:
        spec = agent.run.spec
        options = (
            ({} if "scenario" in options else spec.problem) | spec.settings.env | dict(options)
        )
    keywords = live_keywords(options)
    env = make_env(**keywords)

    label = name
    policy: Any
    if agent is not None:
        policy = agent
    elif word in RULES:
        policy = Rule(word, _number(parameter), env) if has_parameter else best_rule(word, env)
        label = repr(policy)
    elif word in known and has_parameter:
        raise ValueError(f"the policy {word} takes no parameter, got {name!r}")
    elif word == "optimal":
        policy = solve(env)
    elif word == "random":
        policy = NoisyPolicy(None, env)
    elif word == "pretrained":
        policy = pretrained(keywords.get("scenario", "balanced"))
    elif name.lower().endswith(".zip"):
        if not allow_code:
            raise ValueError(
                f"loading {name} unpickles it, which can run any code; "
                "pass --allow-code if you trust the file"
            )
        policy = load_sb3_zip(name)
    elif is_scenario(name):
        raise ValueError(
            f"{name} is a scenario, and a policy comes first; "
            f"did you mean: optimal --scenario {name}"
        )
    elif ":" in name:
        policy = import_object(name)
    else:
        raise ValueError(
            f"{name!r} is no run folder, module:function or known policy; {suggestion(word, known)}"
        )
    return NamedPolicy(label, policy, env, keywords, scenario_label(**options))


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"a rule's parameter must be a number, got {text!r}") from None
