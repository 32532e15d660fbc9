"""What every render mode shows of one generation."""

from typing import NamedTuple

from chlamydia_env.model.death import DeathModel


class FrameData(NamedTuple):
    """One generation. x still counts the RBs of a host that has just died."""

    x: int
    y: int
    generation: int
    p: float | None = None  # the action that led here; None at the start
    died: bool = False

    @property
    def status(self) -> str:
        if self.died:
            return f"host died: {self.y} EBs released"
        return "host alive" if self.x else f"all converted: {self.y} EBs released"

    def risk(self, model: DeathModel) -> float | None:
        """The chance of death that the host ran on arriving here, if it ran one."""
        if self.p is None or self.x == 0:
            return None
        return model.rate_at(self.x, self.y, self.generation)
