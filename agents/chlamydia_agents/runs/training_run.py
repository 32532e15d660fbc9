"""A run that was trained here: what was asked for, what came of it, and its folder.

The folder holds weights.npz and run.json. The latter is written last, so a folder with it is
complete. Neither is a pickle.
"""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from operator import itemgetter
from pathlib import Path
from typing import Any

import msgspec

from chlamydia_agents.learners.interface import LEARNED_MODEL, MODEL, SAMPLES, USES
from chlamydia_agents.learners.registry import Algorithm, build_learner
from chlamydia_agents.learners.settings import AgentSettings
from chlamydia_agents.runs.records import Amount, Count, Finite, checked_fields
from chlamydia_agents.runs.scoring import is_estimate
from chlamydia_env.encoding import Encoding
from chlamydia_env.model.scenarios import SCENARIOS, scenario_label
from chlamydia_env.model.stored_keywords import live_keywords
from chlamydia_env.support.argument_checks import one_of, real_number, whole_number
from chlamydia_env.support.files import PathLike, read_json, write_arrays, write_json
from chlamydia_env.support.random_state import own_torch_generator, preserved_random_state

# Version 1 lacks `suite` and `conduct`, and version 2 `declared_uses` and estimates.
# A run is stored in the earliest one that holds it, so that earlier releases read what they can.
FORMAT, VERSION = "chlamydia-run", 3
RECORD, WEIGHTS, ERROR = "run.json", "weights.npz", "error.txt"


@dataclass(frozen=True)
class RunSpec:
    """Everything that decides a run's result."""

    agent: str  # its name in tables
    settings: AgentSettings
    problem: dict[str, Any]  # the scenario and its keywords, as JSON
    seed: Count
    checkpoints: int
    model: dict[str, Any]  # what the problem came to; this sees a change in a user's death rate
    source_hash: str | None  # of a user's algorithm
    suite: str | None = None  # a label: runs with one are stored and listed apart from the others

    @property
    def scenario(self) -> str:
        return scenario_label(**self.problem)

    @property
    def algorithm(self) -> Algorithm:
        return Algorithm(self.settings.algorithm)

    def env_keywords(self) -> dict[str, Any]:
        return live_keywords(self.problem) | self.settings.env

    def untrained_learner(self) -> Any:
        """On the CPU, since this machine may lack the device that it trains on."""
        with preserved_random_state(), own_torch_generator(self.seed):
            return build_learner(
                replace(self.settings, device="cpu"), self.env_keywords(), self.seed
            )

    def as_json(self) -> dict[str, Any]:
        content = asdict(self)
        if self.settings.device == "cpu":
            del content["settings"]["device"]
        if self.suite is None:
            del content["suite"]
        return content

    def difference(self, other: "RunSpec", ignore: tuple[str, ...] = ()) -> str | None:
        """The first setting in which `other` differs, in words."""
        mine = dict(flattened_settings(self.as_json()))
        theirs = dict(flattened_settings(other.as_json()))
        for key in mine | theirs:
            is_ignored = key.partition(".")[0] in ignore or key == "settings.device"
            if not is_ignored and mine.get(key, ...) != theirs.get(key, ...):
                if key == "source_hash":
                    return (
                        f"source_hash differs, so the code of {self.settings.algorithm} has changed"
                    )
                name = key.removeprefix("settings.")
                return f"{name} is {mine.get(key, 'unset')}, not {theirs.get(key, 'unset')}"
        return None


def flattened_settings(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from flattened_settings(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


@dataclass(frozen=True)
class Run:
    """What was asked for, and the scores that came of it."""

    spec: RunSpec
    uses_model: bool
    result: dict[str, Finite]  # `summary()` of the score of the final deterministic policy
    curve: list[dict[str, Finite]]  # by checkpoint: steps, expected_return, regret, critic_*
    seconds: Amount  # of processor time, checkpoints included
    versions: dict[str, str]
    conduct: dict[str, Any] | None = None  # where steps were counted: as in `ScoredRun`
    declared_uses: str | None = None

    @property
    def uses(self) -> str:
        """`samples`, `learned model` or `model`."""
        if self.declared_uses:
            return self.declared_uses
        if self.spec.settings.algorithm == "learned-model":  # all that earlier versions knew of
            return LEARNED_MODEL
        return MODEL if self.uses_model else SAMPLES

    @property
    def score(self) -> float:
        """The final return as a share of the continuous optimum."""
        return self.result["share_of_optimum"]

    @property
    def is_estimate(self) -> bool:
        """Whether `result` is from episodes. It then has `regret_low` and `regret_high`."""
        return is_estimate(self.result)

    @property
    def score_in_words(self) -> str:
        """In per cent, and marked if it is an estimate."""
        return f"{'an estimated ' * self.is_estimate}{self.score:.2%}"

    @property
    def steps(self) -> int:
        """The steps really taken. An algorithm finishes its last rollout, so this may be more."""
        return int(self.curve[-1]["steps"])

    @property
    def critic_curve(self) -> list[tuple[float, float, float]]:
        """The steps, and the critic's bias and RMS error, at the checkpoints that have them."""
        points = [point for point in self.curve if {"critic_bias", "critic_rms_error"} <= {*point}]
        return [(p["steps"], p["critic_bias"], p["critic_rms_error"]) for p in points]

    def save(self, folder: PathLike, weights: Mapping[str, Any]) -> None:
        write_arrays(Path(folder, WEIGHTS), weights)
        content = asdict(self) | {"spec": self.spec.as_json()}
        is_new = self.uses != replace(self, declared_uses=None).uses
        version = 3 if is_new or any(map(is_estimate, self.curve)) else 2 if self.spec.suite else 1
        for later in ["conduct", "declared_uses"][version - 1 :]:
            del content[later]
        write_json(Path(folder, RECORD), {"format": FORMAT, "version": version} | content)
        Path(folder, ERROR).unlink(missing_ok=True)


def read_run(folder: PathLike) -> Run:
    path = Path(folder, RECORD)
    if not path.is_file():
        raise ValueError(f"{folder} is not a run folder: it has no {RECORD}")
    with checked_fields(read_json(path), Run, FORMAT, VERSION, path) as fields:
        spec = RunSpec(**fields["spec"] | {"settings": AgentSettings(**fields["spec"]["settings"])})
        run = replace(Run(**fields), spec=spec)
        # What tables and figures will read, beyond the types:
        one_of("uses", run.uses, USES)
        whole_number("steps", run.steps)
        real_number("the optimum", run.result["continuous_optimal_return"], 1e-9)
        itemgetter("expected_return", "regret", "optimal_return", "share_of_optimum")(run.result)
        [*map(itemgetter("steps", "expected_return", "regret"), run.curve)]
        Encoding(SCENARIOS["balanced"], **spec.settings.env)
        msgspec.convert([spec.scenario, spec.model["death"]], list[str])
        if spec.suite is not None:
            conduct = itemgetter("counted", "breaches")(fields["conduct"])
            msgspec.convert(conduct, tuple[bool, list[str]])
    return run
