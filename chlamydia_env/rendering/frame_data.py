"""What every render mode shows of one generation."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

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
        """Return the frame of an env with these hosts."""
        if len(hosts) == 1:
            return hosts[0]
        x = sum(host.x for host in hosts if not host.died)
        y = sum(host.y for host in hosts)
        return cls(x, y, hosts[0].generation, _mean(host.p for host in hosts), hosts=tuple(hosts))

    @classmethod
    def after_step(
        cls,
        generation: int,
        earlier_x: ArrayLike,
        p: ArrayLike,
        x: ArrayLike,
        living: ArrayLike,
        y: ArrayLike,
    ) -> "FrameData":
        """Return the frame of a step. `living` is x, but 0 where a host has just died."""
        columns = [np.asarray(column).tolist() for column in (earlier_x, p, x, living, y)]
        hosts = []
        for earlier_rbs, own_p, rbs, living_rbs, ebs in zip(*columns, strict=True):
            action = own_p if earlier_rbs > 0 else None
            hosts.append(cls(rbs, ebs, generation, action, died=rbs > living_rbs))
        return cls.of_hosts(hosts)

    @property
    def status(self) -> str:
        if self.hosts:
            alive = sum(host.x > 0 and not host.died for host in self.hosts)
            return f"{alive} of {len(self.hosts)} hosts have RBs"
        if self.died:
            return f"host died: {self.y} EBs released"
        return "host alive" if self.x else f"all converted: {self.y} EBs released"

    def risk(self, model: DeathModel) -> float | None:
        """Return the chance of death that the host ran on arriving here, if it ran one."""
        if self.hosts:
            return _mean(host.risk(model) for host in self.hosts)
        if self.p is None or self.x == 0:
            return None
        return model.rate_at(self.x, self.y, self.generation)


def _mean(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return sum(known) / len(known) if known else None
