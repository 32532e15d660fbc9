"""What any policy comes to in the exact passes: a few p for each state, and a density between."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from chlamydia_env.support.arrays import Floats, Ints

CENTRE, STD, WEIGHT = range(3)  # the columns of `gaussian`
NO_GAUSSIAN = np.empty((0, 3))


class Mixture(NamedTuple):
    """State i plays p[i, k] with probability share[i, k].

    With `gaussian`, it also plays p in (0, 1) with a weight times a normal density; an infinite std
    stands for the uniform density.
    """

    p: Floats
    share: Floats
    gaussian: Floats = NO_GAUSSIAN
    is_estimate: bool = (
        False  # whether the p are the nodes of a quadrature whose error is not bounded
    )

    @classmethod
    def certain(cls, p: Floats) -> "Mixture":
        return cls(np.ascontiguousarray(p)[:, None], np.ones((len(p), 1)))

    @classmethod
    def joined(cls, parts: Sequence["Mixture"]) -> "Mixture":
        p, share, gaussian, is_estimate = zip(*parts, strict=True)
        return cls(
            np.concatenate(p), np.concatenate(share), np.concatenate(gaussian), any(is_estimate)
        )

    def where(self, rows: Any) -> "Mixture":
        gaussian = self.gaussian[rows] if len(self.gaussian) else NO_GAUSSIAN
        return Mixture(self.p[rows], self.share[rows], gaussian, self.is_estimate)

    @property
    def mean(self) -> Floats:
        mean = (self.p * self.share).sum(axis=1)
        if not len(self.gaussian):
            return mean
        centre, std, weight = self.gaussian.T
        is_uniform = np.isinf(std)
        std = np.where(is_uniform, 1.0, std)
        low, high = -centre / std, (1 - centre) / std
        heights = (np.exp(-low * low / 2) - np.exp(-high * high / 2)) / np.sqrt(2 * np.pi)
        normal = centre * (ndtr(high) - ndtr(low)) + std * heights
        return mean + weight * np.where(is_uniform, 0.5, normal)


Chooser = Callable[[Ints, Ints, int], Mixture]  # a policy: from x, y and the generation
