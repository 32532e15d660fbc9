"""The result of a check."""

from dataclasses import dataclass


@dataclass(frozen=True, repr=False)
class CheckReport:
    """It is true if the check passed, so it can be asserted. Print it to see why."""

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
        lines = [f"{name}: {finding}" for name, finding in self.findings.items()]
        return "\n- ".join([f"The check {'passed' if self else 'failed'}.", *lines, *self.causes])
