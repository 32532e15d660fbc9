"""How settings become a learner."""

import importlib
import inspect
from collections.abc import Mapping
from typing import Any

from chlamydia_agents.learners.interface import Learner
from chlamydia_agents.learners.settings import (
    EXACT_GRADIENT,
    FITTED_Q,
    LEARNED_MODEL_ALGORITHM,
    SB3_SETTING_NAMES,
    AgentSettings,
)
from chlamydia_agents.learners.user_code import is_user_class, user_class

# Ours that are built as a user's class is: the module, and the class in it.
_PLAIN = {
    LEARNED_MODEL_ALGORITHM: ("learned_model", "LearnedModel"),
    FITTED_Q: ("fitted_q", "FittedQ"),
}


def is_plain_class(algorithm: str) -> bool:
    """Whether it takes hyperparameters alone, and none of the settings that are for SB3."""
    return is_user_class(algorithm) or algorithm in _PLAIN


def build_learner(settings: AgentSettings, env_keywords: Mapping[str, Any], seed: int) -> Learner:
    if settings.algorithm == EXACT_GRADIENT:
        from chlamydia_agents.learners.sb3.exact_gradient import ExactGradient

        return ExactGradient(env_keywords, seed, settings)
    if not is_plain_class(settings.algorithm):
        from chlamydia_agents.learners.sb3.learner import SB3Learner

        return SB3Learner(env_keywords, seed, settings)
    return checked_class(settings)(dict(env_keywords), seed, **settings.keywords())


def checked_class(settings: AgentSettings) -> Any:
    """A plain class, if it can take these settings. Nothing of it is run."""
    if settings.algorithm in _PLAIN:
        module, name = _PLAIN[settings.algorithm]
        found = getattr(importlib.import_module(f"{__package__}.{module}.learner"), name)
    else:
        found = user_class(settings.algorithm)
    defaults = AgentSettings(settings.algorithm)
    for name in SB3_SETTING_NAMES:
        if getattr(settings, name) != getattr(defaults, name):
            raise ValueError(
                f"{name} has no effect on {settings.algorithm}; put it in its hyperparameters"
            )
    try:
        inspect.signature(found).bind({}, 0, **settings.keywords())
    except TypeError as error:
        raise TypeError(
            f"{settings.algorithm} is built as "
            f"Class(env_keywords, seed, **hyperparameters): {error}"
        ) from None
    return found
