"""What any policy comes to in the exact passes: a few p for each state, and densities between."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from chlamydia_env.support.arrays import Floats, Ints
from .gauss_legendre import gauss_legendre

CENTRE, STD, WEIGHT = range(3)  # along the last axis of `gaussian`
ALPHA, BETA = range(2)  # and of `beta`, before the weight
_WIDE = 100.0
NO_DENSITY = np.empty((0, 0, 3))


class Mixture(NamedTuple):
    """State i plays p[i, k] with probability share[i, k].

    For each gaussian[i, k] it also plays p in (0, 1) with a weight times a normal density, where an
    infinite std stands for the uniform density; and for each beta[i, k], with a Beta density.
    """

    p: Floats
    share: Floats
    gaussian: Floats = NO_DENSITY
    is_estimate: bool = False  # whether the p are quadrature nodes whose error is not bounded
    beta: Floats = NO_DENSITY

    @classmethod
    def certain(cls, p: Floats) -> "Mixture":
        return cls(np.ascontiguousarray(p)[:, None], np.ones((len(p), 1)))

    @classmethod
    def weighted(cls, parts: Sequence["Mixture"], weights: Sequence[Any]) -> "Mixture":
        """Each part is played with its weight, which is one number or a column."""
        p, share, gaussian, beta = [], [], [], []
        for part, weight in zip(parts, weights, strict=True):
            factors = np.stack(np.broadcast_arrays(1.0, 1.0, weight), axis=-1)
            p.append(part.p)
            share.append(weight * part.share)
            gaussian += [part.gaussian * factors] if len(part.gaussian) else []
            beta += [part.beta * factors] if len(part.beta) else []
        gaussians, betas = (np.hstack(one) if one else NO_DENSITY for one in (gaussian, beta))
        is_estimate = any(part.is_estimate for part in parts)
        return cls(np.hstack(p), np.hstack(share), gaussians, is_estimate, betas)

    @classmethod
    def joined(cls, parts: Sequence["Mixture"]) -> "Mixture":
        """The states of all parts, which have the same numbers of points and densities."""
        p, share, gaussian, is_estimate, beta = zip(*parts, strict=True)
        join = np.concatenate
        return cls(join(p), join(share), join(gaussian), any(is_estimate), join(beta))

    @property
    def densities(self) -> tuple[Floats, Floats]:
        return self.gaussian, self.beta

    @property
    def is_costly(self) -> bool:
        """Whether threads would pay."""
        return bool(len(self.gaussian) or len(self.beta) or self.is_estimate)

    def where(self, rows: Any) -> "Mixture":
        gaussian, beta = (one[rows] if len(one) else one for one in self.densities)
        return Mixture(self.p[rows], self.share[rows], gaussian, self.is_estimate, beta)

    def mirrored(self) -> "Mixture":
        """Of 1 − p."""
        gaussian, beta = self.gaussian * [-1, 1, 1] + [1, 0, 0], self.beta[:, :, [1, 0, 2]]
        return self._replace(p=1 - self.p, gaussian=gaussian, beta=np.ascontiguousarray(beta))

    @property
    def mean(self) -> Floats:
        mean = (self.p * self.share).sum(axis=1)
        if len(self.beta):
            alpha, beta, weight = self.beta.T
            mean += (weight * alpha / (alpha + beta)).sum(axis=0)
        if len(self.gaussian):
            centre, std, weight = self.gaussian.T
            mean += (weight * _integral_of_p(centre, std)).sum(axis=0)
        return mean


def _integral_of_p(centre: Floats, std: Floats) -> Floats:
    """Over (0, 1), under a normal density. For a wide one the closed form would cancel."""
    is_wide = std > _WIDE
    narrow = np.minimum(std, _WIDE)
    low, high = ((-centre / narrow).clip(-40, 40), ((1 - centre) / narrow).clip(-40, 40))
    heights = (np.exp(-low * low / 2) - np.exp(-high * high / 2)) / np.sqrt(2 * np.pi)
    integral = centre * (ndtr(high) - ndtr(low)) + narrow * heights
    if is_wide.any():
        (p, weights), wide = gauss_legendre(4), std[is_wide]
        densities = np.exp(-(((p[:, None] - centre[is_wide]) / wide) ** 2) / 2) / np.sqrt(2 * np.pi)
        integral[is_wide] = np.where(np.isinf(wide), 0.5, p * weights @ densities / wide)
    return integral


Chooser = Callable[[Ints, Ints, int], Mixture]  # a policy: from x, y and the generation
