"""What any policy comes to in the exact passes: a few p for each state, and densities between."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from chlamydia_env.support.arrays import Floats, Ints
from .gauss_legendre import gauss_legendre

CENTRE, STD, WEIGHT = range(3)  # along the last axis of `gaussian`
ALPHA, BETA = range(2)  # and of `beta`, before the weight
_WIDE = 100.0  # a std above which the closed form of the mean cancels
_FAR = 40  # standard deviations, beyond which a normal density underflows
NO_DENSITY = np.empty((0, 0, 3))

Rows = Ints | NDArray[np.bool_] | slice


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
        """Return the mixture that plays one p in each state."""
        return cls(np.ascontiguousarray(p)[:, None], np.ones((len(p), 1)))

    @classmethod
    def weighted(cls, parts: Sequence["Mixture"], weights: Sequence[float | Floats]) -> "Mixture":
        """Return the mixture that plays each part with its weight: one number, or a column."""
        shares, gaussians, betas = [], [], []
        for part, weight in zip(parts, weights, strict=True):
            shares.append(weight * part.share)
            on_weight_alone = np.stack(np.broadcast_arrays(1.0, 1.0, weight), axis=-1)
            if len(part.gaussian):
                gaussians.append(part.gaussian * on_weight_alone)
            if len(part.beta):
                betas.append(part.beta * on_weight_alone)
        return cls(
            p=np.hstack([part.p for part in parts]),
            share=np.hstack(shares),
            gaussian=np.hstack(gaussians) if gaussians else NO_DENSITY,
            is_estimate=any(part.is_estimate for part in parts),
            beta=np.hstack(betas) if betas else NO_DENSITY,
        )

    @classmethod
    def joined(cls, parts: Sequence["Mixture"]) -> "Mixture":
        """Return the states of all parts, which have the same numbers of points and densities."""
        return cls(
            p=np.concatenate([part.p for part in parts]),
            share=np.concatenate([part.share for part in parts]),
            gaussian=np.concatenate([part.gaussian for part in parts]),
            is_estimate=any(part.is_estimate for part in parts),
            beta=np.concatenate([part.beta for part in parts]),
        )

    @property
    def densities(self) -> tuple[Floats, Floats]:
        return self.gaussian, self.beta

    @property
    def is_costly(self) -> bool:
        """Return whether its sums take so long that threads would pay."""
        return bool(len(self.gaussian) or len(self.beta) or self.is_estimate)

    def where(self, rows: Rows) -> "Mixture":
        """Return the mixture of some of the states."""
        gaussian, beta = (one[rows] if len(one) else one for one in self.densities)
        return Mixture(self.p[rows], self.share[rows], gaussian, self.is_estimate, beta)

    def mirrored(self) -> "Mixture":
        """Return the mixture of 1 − p."""
        gaussian = self.gaussian.copy()
        gaussian[:, :, CENTRE] = 1 - gaussian[:, :, CENTRE]
        beta = np.ascontiguousarray(self.beta[:, :, [BETA, ALPHA, WEIGHT]])
        return self._replace(p=1 - self.p, gaussian=gaussian, beta=beta)

    @property
    def mean(self) -> Floats:
        """Return the mean p of each state."""
        mean = (self.p * self.share).sum(axis=1)
        if len(self.beta):
            alpha, beta, weight = self.beta.T
            mean += (weight * alpha / (alpha + beta)).sum(axis=0)
        if len(self.gaussian):
            centre, std, weight = self.gaussian.T
            mean += (weight * _integral_of_p(centre, std)).sum(axis=0)
        return mean


def _integral_of_p(centre: Floats, std: Floats) -> Floats:
    """Return the integral over (0, 1) of p times a normal density."""
    is_wide = std > _WIDE
    narrow = np.minimum(std, _WIDE)
    low = (-centre / narrow).clip(-_FAR, _FAR)
    high = ((1 - centre) / narrow).clip(-_FAR, _FAR)
    heights = (np.exp(-low * low / 2) - np.exp(-high * high / 2)) / np.sqrt(2 * np.pi)
    integral = centre * (ndtr(high) - ndtr(low)) + narrow * heights
    if is_wide.any():
        p, weights = gauss_legendre(4)
        wide = std[is_wide]
        densities = np.exp(-(((p[:, None] - centre[is_wide]) / wide) ** 2) / 2) / np.sqrt(2 * np.pi)
        integral[is_wide] = np.where(np.isinf(wide), 0.5, p * weights @ densities / wide)
    return integral


Chooser = Callable[[Ints, Ints, int], Mixture]  # a policy: from x, y and the generation
