"""Exact mathematics for the Chlamydia envs: the optimum, and the score of any policy."""

from chlamydia_baselines.curves import generation_curves
from chlamydia_baselines.diagnosis import diagnose
from chlamydia_baselines.distributions import Categorical, Gaussian
from chlamydia_baselines.evaluation import evaluate
from chlamydia_baselines.export import export_mdp
from chlamydia_baselines.gradient import policy_gradient
from chlamydia_baselines.paper import reproduce
from chlamydia_baselines.policies import NoisyPolicy
from chlamydia_baselines.rules import Rule, best_rule
from chlamydia_baselines.simulation import animate, simulate
from chlamydia_baselines.solution import Solution, solve

__all__ = [
    "Categorical",
    "Gaussian",
    "NoisyPolicy",
    "Rule",
    "Solution",
    "animate",
    "best_rule",
    "diagnose",
    "evaluate",
    "export_mdp",
    "generation_curves",
    "policy_gradient",
    "reproduce",
    "simulate",
    "solve",
]
