"""The agents that ship with the package."""

from pathlib import Path

from chlamydia_agents.runs.agent import Agent, load
from chlamydia_baselines.policies.state_policy import StatePolicy
from chlamydia_baselines.views.env_reader import view_of
from chlamydia_env.model.scenarios import SCENARIOS, resolve_scenario
from chlamydia_env.support.arrays import Floats, Ints

SHIPPED = Path(__file__).with_name("shipped")


class Pretrained(StatePolicy):
    """A shipped agent's deterministic policy, from the default env's observations to p.

    Attributes:
        agent: The `Agent` itself, which takes the observations that it trained on.
    """

    def __init__(self, agent: Agent, scenario: str) -> None:
        super().__init__(view_of(scenario))
        self.agent = agent

    def _probability(self, x: Ints, y: Ints, generation: Ints) -> Floats:
        encoding = self.agent.encoding
        actions, _ = self.agent.predict(encoding.observe(x, y, generation))
        return encoding.probabilities(actions, len(x))


def pretrained(id_or_scenario: str) -> Pretrained:
    """Load the trained agent that ships with the package for one of the five named scenarios.

    It is the median of five seeds of the preset `ppo`.

    Args:
        id_or_scenario: An env id, or a scenario's name.

    Returns:
        A deterministic policy whose `predict` takes the default env's observations and gives p.

    Raises:
        ValueError: If no agent ships for this scenario.

    Examples:
        >>> from chlamydia_baselines import evaluate
        >>> evaluate(pretrained("threshold"), "threshold").share_of_optimum > 0.99
        True
    """
    scenario = resolve_scenario(id_or_scenario)
    if not isinstance(scenario, str) or scenario not in SCENARIOS:
        raise ValueError(f"agents are shipped only for {', '.join(SCENARIOS)}")
    return Pretrained(load(SHIPPED / scenario), scenario)
