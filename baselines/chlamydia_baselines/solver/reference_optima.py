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
    is_kept = model.is_fixed and not _is_large(model)
    return (_recent if is_kept else _solved)(model, levels, gamma, is_dense and gamma < 1)


def optimal_return(model: DeathModel, levels: int | None = None) -> tuple[float, float]:
    """V*(1, 0) and a bound on its error. Of a large host, only these two are remembered."""
    if _is_large(model) and (known := _large_returns.get(_key(model, levels))):
        return known
    optimum = reference_optimum(model, levels)
    return optimum.optimal_return, optimum.error_at_start


def remember(optimum: Optimum, levels: int | None) -> None:
    if optimum.gamma == 1 and _is_large(optimum.model):
        _large_returns[_key(optimum.model, levels)] = optimum.optimal_return, optimum.error_at_start


def _solved(model: DeathModel, levels: int | None, gamma: float, is_dense: bool) -> Optimum:
    with solver_progress(model, None) as report:
        optimum = find_optimum(model, levels, gamma, is_dense, report)
    remember(optimum, levels)
    return optimum


_recent = lru_cache(maxsize=8)(_solved)


def _is_large(model: DeathModel) -> bool:
    return not model.timed and model.capacity > _LARGEST_KEPT


def _key(model: DeathModel, levels: int | None) -> Hashable:
    """A user's death rate may change between calls, so it is known by its values."""
    return (model if model.is_fixed else values_hash(model)), levels
