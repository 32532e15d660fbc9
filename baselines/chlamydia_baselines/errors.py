"""The exception that sends a user from an exact score to an estimate."""

_ESTIMATE = (
    "For an estimate, call estimate_regret(policy, env), give chlamydia evaluate --episodes 1000, "
    "or put RecordRegret around the Gymnasium env in your own loop"
)


class NotExact(ValueError):
    """This policy has no exact score on this env, but `estimate_regret` can estimate its regret.

    Attributes:
        reason: Why it has none, and what would make it exact.
    """

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason

    def __str__(self) -> str:
        return f"{self.reason}. {_ESTIMATE}"
