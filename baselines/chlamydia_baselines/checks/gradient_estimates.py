"""What independent estimates of a gradient say of their own mean."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from chlamydia_env.support.arrays import Floats

_FALSE_ALARM = 2e-4
_SLACK = 0.01  # of each number of the gradient, which may come from differences in float32
_LEAST_SLACK = 1e-3  # of its length
_RESOLUTION = 0.35  # of a wrong gradient's length, and of its distance from the right one


class Projection(NamedTuple):
    factor: float  # the mean, in multiples of the direction
    margin: float  # how far chance may have moved that

    @property
    def is_clear(self) -> bool:
        return abs(self.factor) > self.margin


def projection(rows: Floats, direction: Floats) -> Projection:
    """Return the mean of the rows along a direction."""
    lengths = rows @ direction / (float(direction @ direction) or 1)
    standard_error = lengths.std(ddof=1) / np.sqrt(len(rows))
    return Projection(lengths.mean(), -stdtrit(len(rows) - 1, _FALSE_ALARM) * standard_error)


def may_have_mean(rows: Floats, mean: Floats) -> bool:
    """Test along that mean, and each half of the rows along the other half's clearest error."""
    errors = rows - mean
    tests = [(errors, mean)]
    for one, other in (errors[::2], errors[1::2]), (errors[1::2], errors[::2]):
        tests.append((other, _clearest_direction(one)))
    for own, direction in tests:
        unit = direction / (np.linalg.norm(direction) or 1)
        slack = _SLACK * np.abs(mean) @ np.abs(unit) + _LEAST_SLACK * np.linalg.norm(mean)
        error = projection(own, unit)
        if abs(error.factor) > error.margin + slack:
            return False
    return True


def _clearest_direction(errors: Floats) -> Floats:
    """Return the direction in which the mean error stands out most from the noise."""
    mean, variances = errors.mean(axis=0), errors.var(axis=0)
    if len(errors) >= 5 * len(mean):  # enough rows to tell how the numbers vary together
        covariance = np.atleast_2d(np.cov(errors.T))
        return np.linalg.solve(covariance + (variances.mean() / 1e4 or 1) * np.eye(len(mean)), mean)
    return mean / (variances + (variances.mean() / 100 or 1))


def reproduces(rows: Floats, mean: Floats, right: Floats) -> bool:
    """Return whether the rows may have this wrong mean, and surely have none far from it."""
    count, deviations = len(rows), rows - rows.mean(axis=0)
    products = deviations @ deviations.T / (count - 1)  # it has the covariance's eigenvalues
    squared_distance = np.sum((rows.mean(axis=0) - mean) ** 2) - np.trace(products) / count
    standard_error = np.sqrt(2) * np.linalg.norm(products) / count
    far = _RESOLUTION * min(np.linalg.norm(mean), np.linalg.norm(mean - right))
    is_near = squared_distance + 2 * standard_error < far**2
    return bool(is_near) and may_have_mean(rows, mean)
