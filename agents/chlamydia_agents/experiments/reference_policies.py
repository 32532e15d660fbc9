"""What agents are set beside: the optimum, and the best policy of each rule. They use the model."""

from collections.abc import Callable
from typing import Any

from chlamydia_agents.learners.interface import MODEL
from chlamydia_agents.runs.scored_run import ScoredRun
from chlamydia_agents.runs.training_run import RunSpec
from chlamydia_baselines import best_rule, evaluate
from chlamydia_baselines.policies.rules import RULES
from chlamydia_baselines.solver.storage import model_identity
from chlamydia_baselines.views.env_reader import view_of
from chlamydia_baselines.views.env_view import EnvView
from chlamydia_env import make_env
from chlamydia_env.encoding import Encoding
from chlamydia_env.model.stored_keywords import live_keywords
from chlamydia_env.support.user_warnings import warn

OPTIMUM = "optimum"
REFERENCES = (OPTIMUM, *(f"best {name} rule" for name in RULES))


def reference_runs(
    spec: RunSpec,
    cached: Callable[..., Any] = lambda name, inputs, compute: compute(),
    notify: Callable[[str], None] = warn,
) -> list[ScoredRun]:
    """On the scenario of this run."""
    scores = [(1.0, "")]
    try:
        # A rule loses the same share with several cells, or with RBs that it has to work out.
        view = EnvView.plain(Encoding(view_of(make_env(**live_keywords(spec.problem))).model))
        if model_identity(view.model) != spec.model:
            raise ValueError("its death rate has changed since; restore it, or train again")
        scores += cached(f"rules on {spec.scenario}", spec.model, lambda: _best_rules(view))
    except Exception as error:  # a user's death rate may be gone, or raise anything
        notify(f"the rules cannot be scored on {spec.scenario}: {error}")
    return [
        ScoredRun(
            None, name, spec.scenario, 0, score, 0, True, [], MODEL, {"parameter": words}, [], 0
        )
        for name, (score, words) in zip(REFERENCES, scores, strict=False)
    ]


def _best_rules(view: EnvView) -> list[tuple[float, str]]:
    """Each rule's share of the optimum, and its parameter in words."""
    rules = {name: best_rule(name, view) for name in RULES}
    return [
        (evaluate(rule, view).share_of_optimum, f"{RULES[name]} = {rule.parameter:g}")
        for name, rule in rules.items()
    ]
