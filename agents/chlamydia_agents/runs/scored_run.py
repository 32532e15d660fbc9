"""The one record of a scored run, whoever trained it. Without weights, its file is trial.json."""

import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import msgspec

from chlamydia_agents.learners.interface import SAMPLES, USES
from chlamydia_agents.runs.records import Amount, Count, Finite, stored_fields
from chlamydia_agents.runs.scoring import score_interval
from chlamydia_agents.runs.training_run import Conduct, Run
from chlamydia_env.encoding import Encoding
from chlamydia_env.model.scenarios import SCENARIOS
from chlamydia_env.support.argument_checks import one_of, real_number
from chlamydia_env.support.files import read_json

FORMAT, VERSION = "chlamydia-trial", 3  # version 1 lacks `versions`, and version 2 `interval`
TRIAL = "trial.json"
_DEFAULT_ENCODING = Encoding(SCENARIOS["balanced"]).keywords()


@dataclass(frozen=True)
class ScoredRun:
    """One agent's result on one task, with one seed."""

    suite: str | None
    """The track and its version, if it is a run of the suite."""
    agent: str
    """The agent's name in tables."""
    task: str
    """The scenario's name."""
    seed: Count
    score: float
    """The final policy's return, as a share of the optimum over all p."""
    steps: Count
    """The env steps that it took."""
    counted: bool
    """Whether the envs counted all the steps. If not, the count is the user's word."""
    curve: list[list[Finite]]
    """[steps, score] at each checkpoint, and at the end."""
    uses: str
    """`samples`, `learned model` or `model`."""
    settings: dict[str, Any]
    """Its hyperparameters, and its encoding under `env`."""
    breaches: list[str]
    """The name under which `violations` are stored."""
    seconds: Amount
    """The processor time that it took."""
    versions: dict[str, str] | None = None
    """The versions of this package and its libraries, and its `commit`, if they were stored."""
    interval: list[Finite] | None = None
    """If the scores are estimates, the 95% interval of the last."""

    @property
    def violations(self) -> list[str]:
        """How it broke its protocol, if it did."""
        return self.breaches

    @property
    def encoding(self) -> dict[str, Any]:
        """Its `observation`, `action`, `reward` and `action_levels`."""
        return _DEFAULT_ENCODING | self.settings.get("env", {})

    @classmethod
    def of(cls, run: Run) -> "ScoredRun":
        """Return the scores of a run that was trained here."""
        spec = run.spec
        conduct = run.conduct or Conduct(counted=False, breaches=[])
        optimum = run.result["continuous_optimal_return"]
        settings = asdict(spec.settings)
        del settings["device"]
        asked = _DEFAULT_ENCODING | settings["env"]
        for name, value in spec.encoding_keywords().items():
            if value != asked[name]:  # the scenario has changed it
                settings["env"][name] = value
        if spec.source_hash:
            settings["source_hash"] = spec.source_hash
        return cls(
            suite=spec.suite,
            agent=spec.agent,
            task=spec.scenario,
            seed=spec.seed,
            score=run.score,
            steps=run.steps,
            counted=conduct["counted"],
            curve=[[point["steps"], point["expected_return"] / optimum] for point in run.curve],
            uses=run.uses,
            settings=settings,
            breaches=conduct["breaches"],
            seconds=run.seconds,
            versions=run.versions,
            interval=score_interval(run.result),
        )

    def as_json(self) -> dict[str, Any]:
        """Return the content of its `trial.json`."""
        return {"format": FORMAT, "version": VERSION} | asdict(self)

    @classmethod
    def from_json(cls, content: dict[str, Any], source: object) -> "ScoredRun":
        """Return the run that a `trial.json` of any version holds. Errors name the `source`."""
        with stored_fields(content, FORMAT, VERSION, source) as fields:
            msgspec.convert(fields, cls)  # only to check, since it would turn counts into floats
            run = cls(**fields)
            _check_contents(run)
        return run


@dataclass(frozen=True)
class TrialSpec:
    """A run that a user's own loop is to make, as `RunSpec` is one that is to be trained here."""

    suite: str
    agent: str
    scenario: str
    seed: int
    hyperparameters: dict[str, Any] | None
    uses: str

    @classmethod
    def of(cls, run: ScoredRun) -> "TrialSpec":
        hyperparameters = run.settings.get("hyperparameters")
        return cls(str(run.suite), run.agent, run.task, run.seed, hyperparameters, run.uses)

    def difference(self, planned: "TrialSpec") -> str | None:
        """Return how a planned trial of the same entry differs from this stored one, or None."""
        if self.hyperparameters != planned.hyperparameters:
            return f"settings are {self.hyperparameters}, not {planned.hyperparameters}"
        # A trial that was planned with `samples` stores whatever its policy declares.
        if planned.uses not in (SAMPLES, self.uses):
            return f"uses is {self.uses!r}, not {planned.uses!r}"
        return None

    def __str__(self) -> str:
        return f"{self.agent} on {self.scenario} with seed {self.seed}, of {self.suite}"


def _check_contents(run: ScoredRun) -> None:
    msgspec.convert(run.suite, str)
    msgspec.convert(run.settings.get("env", {}), dict[str, str | int | None])
    one_of("uses", run.uses, USES)
    if not run.curve:
        raise ValueError("its curve is empty")
    lowest = -math.inf if run.interval else 0  # an estimate can fall below 0
    for score in [run.score, *(score for _, score in run.curve)]:
        real_number("a score", score, lowest, 1 + 1e-6)


def read_trial(folder: Path) -> ScoredRun:
    return ScoredRun.from_json(read_json(folder / TRIAL), folder / TRIAL)
