"""What every render mode shows of one generation."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from chlamydia_env.model.death import DeathModel


class FrameData(NamedTuple):
    """One generation. x still counts the RBs of a host that has just died."""

    x: int
    y: int
    generation: int
    p: float | None = None  # the action that led here; None at the start
    died: bool = False
    hosts: tuple["FrameData", ...] = ()  # if there are several; the other fields then sum them up

    @classmethod
    def of_hosts(cls, hosts: list["FrameData"]) -> "FrameData":
        if len(hosts) == 1:
            return hosts[0]
        x, y = sum(host.x for host in hosts if not host.died), sum(host.y for host in hosts)
        return cls(x, y, hosts[0].generation, _mean(host.p for host in hosts), hosts=tuple(hosts))

    @classmethod
    def after_step(
        cls, generation: int, earlier_x: Any, p: Any, x: Any, living: Any, y: Any
    ) -> "FrameData":
        """From a row for each host. `living` is x, but 0 where the host has just died."""
        columns = (np.asarray(one).tolist() for one in (earlier_x, p, x, living, y))
        return cls.of_hosts(
            [
                cls(rbs, ebs, generation, own_p if acted else None, rbs > left)
                for acted, own_p, rbs, left, ebs in zip(*columns, strict=True)
            ]
        )

    @property
    def status(self) -> str:
        if self.hosts:
            alive = sum(host.x > 0 and not host.died for host in self.hosts)
            return f"{alive} of {len(self.hosts)} hosts have RBs"
        if self.died:
            return f"host died: {self.y} EBs released"
        return "host alive" if self.x else f"all converted: {self.y} EBs released"

    def risk(self, model: DeathModel) -> float | None:
        """The chance of death that the host ran on arriving here, if it ran one."""
        if self.hosts:
            return _mean(host.risk(model) for host in self.hosts)
        if self.p is None or self.x == 0:
            return None
        return model.rate_at(self.x, self.y, self.generation)


def _mean(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return sum(known) / len(known) if known else None
