"""The one record of a scored run, whoever trained it. Without weights, its file is trial.json."""

import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import msgspec

from chlamydia_agents.learners.interface import USES
from chlamydia_agents.runs.records import Amount, Count, Finite, checked_fields
from chlamydia_agents.runs.scoring import score_interval
from chlamydia_agents.runs.training_run import Run
from chlamydia_env.support.argument_checks import one_of, real_number
from chlamydia_env.support.files import read_json

FORMAT, VERSION = "chlamydia-trial", 3  # version 1 lacks `versions`, and version 2 `interval`
TRIAL = "trial.json"


@dataclass(frozen=True)
class ScoredRun:
    """One agent's result on one task, with one seed."""

    suite: str | None
    """The label of its `RunSpec`, such as a track and its version."""
    agent: str
    task: str
    seed: Count
    score: float
    """The final policy's return, as a share of the optimum over all p."""
    steps: Count
    counted: bool
    """Whether the envs counted all the steps. If not, the count is the user's word."""
    curve: list[list[Finite]]
    """[steps, score] at each checkpoint, and at the end."""
    uses: str
    """`samples`, `learned model` or `model`."""
    settings: dict[str, Any]
    breaches: list[str]
    """The stored name of `violations`."""
    seconds: Amount
    """Of this process's processor time."""
    versions: dict[str, str] | None = None
    """Of this package and its libraries, and its `commit`. Release 0.2.0 did not store them."""
    interval: list[Finite] | None = None
    """If the scores are estimates, the 95% interval of the last."""

    @property
    def violations(self) -> list[str]:
        """How it broke its protocol, if it did."""
        return self.breaches

    @classmethod
    def of(cls, run: Run) -> "ScoredRun":
        spec, conduct = run.spec, run.conduct or {"counted": False, "breaches": []}
        optimum = run.result["continuous_optimal_return"]
        settings = spec.as_json()["settings"]
        settings.pop("device", None)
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
            settings=settings | ({"source_hash": spec.source_hash} if spec.source_hash else {}),
            breaches=conduct["breaches"],
            seconds=run.seconds,
            versions=run.versions,
            interval=score_interval(run.result),
        )

    def as_json(self) -> dict[str, Any]:
        version = 3 if self.interval else 1 if self.versions is None else 2  # the earliest that can
        later = ["versions", "interval"][version - 1 :]
        fields = {name: value for name, value in asdict(self).items() if name not in later}
        return {"format": FORMAT, "version": version} | fields

    @classmethod
    def from_json(cls, content: dict[str, Any], source: object) -> "ScoredRun":
        with checked_fields(content, cls, FORMAT, VERSION, source) as fields:
            run = cls(**fields)
            one_of("uses", run.uses, USES)
            for _, score in [(run.steps, run.score), run.curve[-1], *run.curve]:
                real_number("a score", score, -math.inf if run.interval else 0, 1 + 1e-6)
            msgspec.convert(run.suite, str)
        return run


def read_trial(folder: Path) -> ScoredRun:
    return ScoredRun.from_json(read_json(folder / TRIAL), folder / TRIAL)
