"""The one record of a scored run, whoever trained it. Without weights, its file is trial.json."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import msgspec

from chlamydia_agents.learners.interface import USES
from chlamydia_agents.runs.records import Amount, Count, checked_fields
from chlamydia_agents.runs.training_run import Run
from chlamydia_env.support.argument_checks import one_of, real_number
from chlamydia_env.support.files import read_json

FORMAT, VERSION = "chlamydia-trial", 2  # version 1 is the same without `versions`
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
    """The final policy's exact return, as a share of the optimum over all p."""
    steps: Count
    counted: bool
    """Whether the envs counted all the steps. If not, the count is the user's word."""
    curve: list[list[Amount]]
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
        )

    def as_json(self) -> dict[str, Any]:
        content = {"format": FORMAT, "version": VERSION} | asdict(self)
        if self.versions is None:  # what earlier releases can read, they may
            del content["versions"]
            content["version"] = 1
        return content

    @classmethod
    def from_json(cls, content: dict[str, Any], source: object) -> "ScoredRun":
        with checked_fields(content, cls, FORMAT, VERSION, source) as fields:
            run = cls(**fields)
            one_of("uses", run.uses, USES)
            for _, score in [(run.steps, run.score), run.curve[-1], *run.curve]:
                real_number("a score", score, 0, 1 + 1e-6)
            msgspec.convert(run.suite, str)
        return run


def read_trial(folder: Path) -> ScoredRun:
    return ScoredRun.from_json(read_json(folder / TRIAL), folder / TRIAL)
