"""The mean of a sequence g over the number of divisions, for many states and their actions."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from chlamydia_env.support.arrays import Floats, Ints, concatenated, take
from .action_mixture import Mixture, Rows
from .beta_binomial import beta_means
from .binomial import point_values
from .gaussian_quadrature import apply_gaussians, in_threads, nodes_for

_NEGLIGIBLE = 1e-16


def expectations(
    g_rows: Floats,
    diagonal: Ints,
    x: Ints,
    actions: Mixture,
    importance: Floats | None = None,
) -> Floats:
    """Return Q for each state: the mean under its actions of g, which is g_rows[diagonal[i]]."""
    if actions.is_costly:
        return integrals(g_rows, diagonal, x, actions, importance).mean(actions)
    points = point_values(g_rows, diagonal, x, actions.p, actions.share, np.ones(len(x)), 0.0)
    return (points * actions.share).sum(axis=1)


class Integrals(NamedTuple):
    """The weighted integrals of Q under each part of a mixture, and what derivatives need."""

    points: Floats  # [state, point]: Q itself, without the point's share
    gaussians: Floats  # [state, density, k]: of Q·zᵏ for k up to 2, with z in standard deviations
    betas: Floats  # [state, density, k]: of Q, and its derivatives by α and by β
    slopes: Callable[[Rows, Floats], Floats]  # from some rows, and some p for each, to dQ/dp

    def mean(self, actions: Mixture) -> Floats:
        """Return the mean Q of each state under the whole mixture."""
        of_densities = self.gaussians[:, :, 0].sum(axis=1) + self.betas[:, :, 0].sum(axis=1)
        return np.einsum("ik,ik->i", actions.share, self.points) + of_densities


def integrals(
    g_rows: Floats,
    diagonal: Ints,
    x: Ints,
    actions: Mixture,
    importance: Floats | None,
    every_point: bool = False,
) -> Integrals:
    """Return the integrals of Q, each to about 1e-16 of g divided by its state's `importance`.

    With `every_point`, Q is computed even at the points that are never played.
    """
    weights = np.ones(len(x)) if importance is None else importance
    quadratures = nodes_for(x, actions.gaussian)
    cutoff = -1.0 if every_point else _NEGLIGIBLE / 100

    def work(rows: Rows) -> tuple[Floats, Floats, Floats]:
        own, mass = actions.where(rows), weights[rows]
        states = g_rows, diagonal[rows], x[rows]
        gaussians, betas = (np.zeros((len(mass), one.shape[1], 3)) for one in own.densities)
        if len(own.gaussian):
            apply_gaussians(*states, own.gaussian, mass, _NEGLIGIBLE, quadratures, gaussians)
        if len(own.beta):
            beta_means(*states, own.beta, betas)
        points = point_values(*states, own.p, own.share, mass, cutoff)
        return points, gaussians / mass[:, None, None], betas

    rows, parts = zip(*in_threads(work, x, actions.is_costly), strict=True)
    if len(parts) == 1:
        points, gaussians, betas = parts[0]
    else:
        points, gaussians, betas = take(concatenated(parts), np.concatenate(rows).argsort())
    return Integrals(
        points, gaussians, betas, lambda rows, p: slopes(g_rows, diagonal[rows], x[rows], p)
    )


def slopes(g_rows: Floats, diagonal: Ints, x: Ints, p: Floats) -> Floats:
    """Return dQ/dp = x·E Δg(Binomial(x − 1, p)), for each state and each of its p."""
    rises = np.diff(g_rows)
    shares = np.ones(p.shape)
    return x[:, None] * point_values(rises, diagonal, x - 1, p, shares, np.ones(len(x)), 0.0)
