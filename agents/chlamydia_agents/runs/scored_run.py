"""The one record of a scored run, whoever trained it. Without weights, its file is trial.json."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from chlamydia_agents.runs.training_run import USES, Run
from chlamydia_env.support.argument_checks import one_of, real_number, whole_number
from chlamydia_env.support.files import check_format, read_json

FORMAT, VERSION = "chlamydia-trial", 2  # version 1 is the same without `versions`
TRIAL = "trial.json"


@dataclass(frozen=True)
class ScoredRun:
    """One agent's result on one task, with one seed."""

    suite: str | None
    """The label of its `RunSpec`, such as a track and its version."""
    agent: str
    task: str
    seed: int
    score: float
    """The final policy's exact return, as a share of the optimum over all p."""
    steps: int
    counted: bool
    """Whether the envs counted all the steps. If not, the count is the user's word."""
    curve: list[list[float]]
    """[steps, score] at each checkpoint, and at the end."""
    uses: str
    """`samples`, `learned model` or `model`."""
    settings: dict[str, Any]
    breaches: list[str]
    """The stored name of `violations`."""
    seconds: float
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
        check_format(content, FORMAT, VERSION, source)
        try:
            run = cls(**{key: x for key, x in content.items() if key not in ("format", "version")})
            run._check_values()
        except (LookupError, TypeError, ValueError) as error:
            raise ValueError(f"{source} is damaged: {error!r}") from None
        return run

    def _check_values(self) -> None:
        one_of("uses", self.uses, USES)
        whole_number("the seed", self.seed)
        whole_number("steps", self.steps)
        real_number("seconds", self.seconds)
        for steps, score in [(self.steps, self.score), self.curve[-1], *self.curve]:
            real_number("steps", steps)
            real_number("a score", score, 0, 1 + 1e-6)
        kinds = [(self.counted, bool), (self.settings, dict), (self.breaches, list)]
        kinds += [(text, str) for text in (self.suite, self.agent, self.task, *self.breaches)]
        if self.versions is not None:
            kinds += [(text, str) for text in dict.values(self.versions)]
        for value, kind in kinds:
            if not isinstance(value, kind):
                raise TypeError(f"{value!r} is no {kind.__name__}")


def read_trial(folder: Path) -> ScoredRun:
    return ScoredRun.from_json(read_json(folder / TRIAL), folder / TRIAL)
