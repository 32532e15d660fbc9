"""The result of a check."""

from dataclasses import dataclass
from typing import NamedTuple

_NOT_TESTED = "Losses, optimisers and target networks were not tested."


class Verdict(NamedTuple):
    """What was found in one quantity. It can be wrong without a known cause."""

    finding: str
    is_right: bool
    causes: list[str]


@dataclass(frozen=True, repr=False)
class CheckReport:
    """The report is true if the check passed, so it can be asserted. Print it to see why."""

    causes: list[str]
    """What is wrong, in plain words and with the usual cure. There are none if it passed."""
    findings: dict[str, str]
    """For each quantity: where its bias sits, or how small a bias would have been found."""

    @property
    def passed(self) -> bool:
        """Whether no bias was found."""
        return not self.causes

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        headline = f"The check passed. {_NOT_TESTED}" if self.passed else "The check failed."
        findings = [f"{name}: {finding}" for name, finding in self.findings.items()]
        return "\n- ".join([headline, *findings, *self.causes])
