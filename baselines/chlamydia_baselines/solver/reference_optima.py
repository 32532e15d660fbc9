"""The optimum that scores are held against, kept for the next call where that is safe and cheap."""

from collections.abc import Hashable
from functools import lru_cache

from chlamydia_baselines.exact.optimum import Optimum, find_optimum
from chlamydia_baselines.solver.progress import solver_progress
from chlamydia_baselines.solver.storage import values_hash
from chlamydia_env.model.death import DeathModel

_LARGEST_KEPT = 4000  # the tables of a larger host should not linger
_large_returns: dict[Hashable, tuple[float, float]] = {}


def reference_optimum(
    model: DeathModel, levels: int | None = None, is_dense: bool = False, gamma: float = 1.0
) -> Optimum:
    """Return the optimum of a model, from an earlier call if its tables were kept."""
    if gamma == 1 and is_dense:
        return reference_optimum(model, levels).with_dense_reward()
    if model.is_fixed and not _is_large(model):
        return _solve_or_recall(model, levels, gamma, is_dense)
    return _solve(model, levels, gamma, is_dense)


def optimal_return(model: DeathModel, levels: int | None = None) -> tuple[float, float]:
    """Return V*(1, 0) and a bound on its error."""
    if _is_large(model):
        known = _large_returns.get(_key(model, levels))
        if known is not None:
            return known
    optimum = reference_optimum(model, levels)
    return optimum.optimal_return, optimum.error_at_start


def remember(optimum: Optimum, levels: int | None) -> None:
    """Keep the optimal return of a large host, so that a score need not solve it again."""
    if optimum.gamma == 1 and _is_large(optimum.model):
        _large_returns[_key(optimum.model, levels)] = optimum.optimal_return, optimum.error_at_start


def _solve(model: DeathModel, levels: int | None, gamma: float, is_dense: bool) -> Optimum:
    with solver_progress(model, None) as report:
        optimum = find_optimum(model, levels, gamma, is_dense, report)
    remember(optimum, levels)
    return optimum


_solve_or_recall = lru_cache(maxsize=8)(_solve)


def _is_large(model: DeathModel) -> bool:
    return not model.timed and model.capacity > _LARGEST_KEPT


def _key(model: DeathModel, levels: int | None) -> Hashable:
    if model.is_fixed:
        return model, levels
    return values_hash(model), levels  # a user's death rate may change between calls
