"""From an agent's name to its settings: a tuned preset, or an algorithm's defaults."""

import copy
from typing import Any

from chlamydia_agents.learners.preset_tables import presets
from chlamydia_agents.learners.registry import Algorithm
from chlamydia_agents.learners.settings import SETTING_NAMES, AgentSettings, merged
from chlamydia_env.model.stored_keywords import reference_to
from chlamydia_env.support.argument_checks import known_keys


def agent_name(agent: str | type) -> str:
    """Return a preset or an algorithm in lower case, and a user's class as `module:name`."""
    if isinstance(agent, type):
        return reference_to(agent)
    if not isinstance(agent, str):
        raise TypeError(f"an agent is a name, a module:name or a class, got {agent!r}")
    return agent if ":" in agent else agent.lower()


def agent_settings(agent: str, scenario: object = None, /, **changes: Any) -> AgentSettings:
    """Return the agent's preset for this scenario, or else its defaults, with these changes."""
    known_keys("agent setting", changes, SETTING_NAMES)
    agent = agent_name(agent)
    base = _preset(agent, scenario) if agent in presets() else Algorithm(agent).untuned_settings()
    settings = copy.deepcopy(merged(base, changes))
    asked = changes.get("env")
    if isinstance(asked, dict) and asked.get("action_levels"):
        # What a preset says of continuous actions gives way, and what the user says does not.
        if "action" not in asked:
            settings["env"].pop("action", None)
        for name in {"noise", "initial_action"} - changes.keys():
            settings.pop(name, None)
    return AgentSettings(**settings)


def _preset(name: str, scenario: object) -> dict[str, Any]:
    settings = dict(presets()[name])
    by_scenario = settings.pop("on", {})
    settings.pop("learner", None)
    if "extends" in settings:
        parent = _preset(settings.pop("extends"), scenario)
        settings = merged(parent, settings)
    if isinstance(scenario, str) and scenario in by_scenario:
        settings = merged(settings, by_scenario[scenario])
    return settings
