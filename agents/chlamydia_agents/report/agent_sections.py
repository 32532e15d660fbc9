"""The agents of one scenario, as the report shows them. What goes wrong with one stays with it."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from chlamydia_agents.diagnostics.critic import CriticError, measure_critic
from chlamydia_agents.diagnostics.policy_summary import (
    UNSEEN_EBS,
    PolicySummary,
    drawn_curves,
    optimal_curves,
)
from chlamydia_agents.experiments.results import Results
from chlamydia_agents.learners.seeding import seeded
from chlamydia_agents.learners.user_code import source_hash
from chlamydia_agents.report import policy_panels
from chlamydia_agents.report.cache import Cache, file_hash
from chlamydia_agents.report.images import DPI, data_url, rendered
from chlamydia_agents.runs.agent import Agent, code_change, load_unchecked
from chlamydia_agents.runs.folders import slug, weights_problem
from chlamydia_agents.runs.training_run import RECORD, WEIGHTS
from chlamydia_baselines.evaluator.diagnosis import compute_visits
from chlamydia_baselines.evaluator.generation_curves import Curves
from chlamydia_baselines.policy_checks.checked_policy import CheckedPolicy

Result = TypeVar("Result")


@dataclass
class Section:
    pictures: dict[str, str] = field(default_factory=dict)  # by description, as data URLs
    critic: str = ""
    problems: list[str] = field(default_factory=list)

    def tried(self, what: str, work: Callable[[], Result]) -> Result | None:
        try:
            return work()
        except Exception as error:  # users' code may raise anything
            self.note(what, error)
            return None

    def note(self, what: str, error: Exception) -> None:
        kind = "" if isinstance(error, ValueError) else f"{type(error).__name__}: "
        self.problems.append(f"{what}: {kind}{error}")


class AgentSections:
    def __init__(self, results: Results, scenario: str, figures: Path, cache: Cache) -> None:
        self._results = results
        self._scenario = scenario
        self._figures = figures
        self._cache = cache
        self._optimal: Curves | None = None

    def section(self, name: str) -> Section:
        """Every run is loaded and checked each time. The median one is drawn if it is new."""
        checks, shown = Section(), self._results.median_folder(self._scenario, name)
        agents = {f: _checked(f, checks) for f in self._results.folders(self._scenario, name)}
        agent = agents[shown]
        if agent is None or agent.run.is_estimate:
            return checks
        stored = self.stored(name, agent, shown)
        return Section(**stored | {"problems": checks.problems + stored["problems"]})

    def png(self, name: str) -> Path:
        return self._figures / slug(self._scenario) / f"{slug(name)}.png"

    def stored(self, name: str, agent: Agent, shown: Path) -> dict[str, Any]:
        """The section of one run, from the cache if it is there."""
        png = self.png(name)
        algorithm = agent.run.spec.settings.algorithm
        inputs = [
            str(shown),
            file_hash(shown / RECORD),
            file_hash(shown / WEIGHTS),
            source_hash(algorithm),
        ]
        return self._cache.get(
            str(png.relative_to(self._figures)),
            inputs,
            lambda: asdict(self._drawn(name, agent, shown, png)),
            [png],
        )

    def _drawn(self, name: str, agent: Agent, folder: Path, png: Path) -> Section:
        section, run = Section(), agent.run
        seen = section.tried(
            f"{folder} cannot be diagnosed", lambda: self._inspect(agent, folder, section)
        )
        if seen is None:
            return section

        def failed(description: str, error: Exception) -> None:
            section.note(f'the panel "{description}" of {folder} is not drawn', error)

        title = f"{name} on {self._scenario}, seed {run.spec.seed}: {run.regret_in_words}"
        image = section.tried(
            f"{folder} is not drawn",
            lambda: rendered(policy_panels.overview(title, seen, failed), png),
        )
        for i, description in enumerate(
            policy_panels.PANELS if image else ()
        ):  # so that a phone stacks them
            section.pictures[description] = data_url(image.crop(policy_panels.tile(i, DPI)))  # type: ignore[union-attr]
        section.critic = seen.critic.in_words()
        return section

    def _inspect(self, agent: Agent, folder: Path, section: Section) -> PolicySummary:
        env, stored = agent.make_env(), agent.run.result["expected_return"]
        what = f"the critic of {folder} is not drawn"
        with seeded(agent.run.spec.seed):
            with CheckedPolicy(agent, env).checking() as checked:
                visits, forward = compute_visits(checked, UNSEEN_EBS)
                curves = drawn_curves(checked, visits)
            if not math.isclose(forward.expected_return, stored, rel_tol=1e-3, abs_tol=1e-3):
                raise ValueError(
                    f"its weights score {forward.expected_return:.6g}, and not the stored "
                    f"{stored:.6g}; remove the folder, and train it again"
                )
            critic = section.tried(what, lambda: measure_critic(agent, env))
        if critic and getattr(agent.model, "use_sde", False):
            section.problems.append(f"{what}: {critic.unavailable}")
        self._optimal = self._optimal or optimal_curves(checked.view)
        critic = critic or CriticError("it could not be measured")
        return PolicySummary(visits, curves, self._optimal, critic, agent.run.curve)


def changed_entries(results: Results, suite: str) -> list[str]:
    """What `_checked` says of one run of each entry that a user's class trained."""
    folders = {
        run.agent: folder
        for folder, run in results.suite_runs.items()
        if run.suite == suite and "source_hash" in run.settings
    }
    section = Section()
    for folder in folders.values():
        _checked(folder, section)
    return section.problems


def _checked(folder: Path, section: Section) -> Agent | None:
    if weights_problem(folder):  # the scan has named it
        return None
    what = f"{folder} could not be loaded, though its stored scores count"
    agent = section.tried(what, lambda: load_unchecked(folder))
    change = agent and section.tried(what, lambda: code_change(agent))
    if change:
        section.problems.append(f"{folder}: {change.notice}")
    return None if change and not change.score_holds else agent
