"""The usual estimators of a target, each with the usual bugs as switches."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from chlamydia_baselines.checks.draws import Draw
from chlamydia_baselines.checks.rollout import Flags, Rollout
from chlamydia_env.support.arrays import Floats, Ints


@dataclass(frozen=True)
class Recipe:
    """One way to compute targets. With the defaults and the true γ, it is a right TD(0)."""

    gamma: float

    # The estimator. Any choice of these is right.
    steps: int = 1
    trace: float = 0.0  # γλ, the weight of the next row's advantage; γ gives Monte Carlo returns
    samples_actions: bool = False  # it bootstraps from Q of a drawn action, and not from V
    traces_past_truncation: bool = False
    resets_at_termination: bool = False  # the masked next value is that of the reset observation

    # Bugs that change most rows.
    reward_scale: float = 1.0
    reward_from: Literal["own", "before", "after"] = "own"
    mask_from: Literal["own", "before", "after"] = "own"
    discounts_once: bool = False  # γ for γⁿ
    entropy_factor: float = 1.0
    corrects_for_tanh: bool = True
    value_offset: float = 0.0  # no usual bug, but much like a wrong γ

    # Bugs at the ends of episodes and rollouts.
    masks_value: bool = True
    masks_trace: bool = True
    masks_entropy: bool = True
    moves_truncation: bool = False  # `mask_from` holds for both flags
    stops_at_truncation: bool = False
    at_truncation: Literal["final", "reset", "next return", "no error"] = "final"
    last_value: Literal["next", "own", "zero"] = "next"

    def with_fields(self, fields: Iterable[tuple[str, Any]]) -> "Recipe":
        """Return a copy with these names set to these values."""
        return replace(self, **dict(fields))


class Targets(NamedTuple):
    """A user's targets, and what else their code had at hand."""

    rollout: Rollout
    given: Floats  # of Q; those of V and advantages are brought into that form
    values: Floats
    own_bonus: Floats  # the weighted entropy of each row's own state
    are_of_q: bool  # then the bonus is that of the next state, and not their own
    entropy_weight: float


def compute(recipe: Recipe, targets: Targets, draw: Draw, rows: Ints) -> Floats:
    """Return the targets of these rows, as code with this recipe would compute them.

    A trace is taken from the user's own next row, so that one wrong row spoils no other.
    """
    total, discount = np.zeros(len(rows)), 1.0
    is_open, at = np.ones(len(rows), bool), rows
    for step in range(recipe.steps):
        reward = recipe.reward_scale * draw.rewards[_row_of(recipe.reward_from, draw, at)]
        if step > 0 or not targets.are_of_q:
            reward = reward + recipe.entropy_factor * targets.own_bonus[at]
        total += np.where(is_open, discount * reward, 0)
        discount *= recipe.gamma

        goes_on = targets.rollout.goes_on[at] & (step + 1 < recipe.steps)
        weight = recipe.gamma if recipe.discounts_once else discount
        total += np.where(is_open & ~goes_on, weight * _next_value(recipe, targets, draw, at), 0)
        is_open &= goes_on
        at = draw.after[at]
    if recipe.trace:
        total += recipe.trace * _next_advantage(recipe, targets, draw, rows)
    if recipe.at_truncation == "no error":
        total = np.where(_is_cut(draw, rows), targets.values[rows], total)
    return total


def _next_value(recipe: Recipe, targets: Targets, draw: Draw, rows: Ints) -> Floats:
    """Return the masked value that each row bootstraps from."""
    value, bonus = _soft_value(recipe, targets, draw, rows)
    if recipe.last_value != "next":
        last_value = targets.values[rows] if recipe.last_value == "own" else 0
        is_last = targets.rollout.is_last_step[rows]
        value, bonus = np.where(is_last, last_value, value), np.where(is_last, 0, bonus)
    terminated, truncated = _flags(recipe, draw, rows)
    stops = terminated & recipe.masks_value | truncated & recipe.stops_at_truncation
    if recipe.masks_entropy:
        return np.where(stops, 0, value + bonus)
    return np.where(stops, 0, value) + bonus


def _soft_value(recipe: Recipe, targets: Targets, draw: Draw, rows: Ints) -> tuple[Floats, Floats]:
    """Return the critic's value of each row's next observation, and the entropy term there."""
    terms = [term[rows] for term in draw.soft_values(recipe.samples_actions, False)]
    if recipe.resets_at_termination or recipe.at_truncation == "reset":
        is_reset = draw.terminated[rows] & recipe.resets_at_termination
        is_reset |= _is_cut(draw, rows) & (recipe.at_truncation == "reset")
        at_start = draw.soft_values(recipe.samples_actions, True)
        terms = [
            np.where(is_reset, new[rows], old) for new, old in zip(at_start, terms, strict=True)
        ]
    critic, surprise, correction = terms
    if recipe.corrects_for_tanh:
        surprise = surprise + correction
    factor = recipe.entropy_factor if targets.are_of_q else 1
    return critic + recipe.value_offset, factor * targets.entropy_weight * surprise


def _next_advantage(recipe: Recipe, targets: Targets, draw: Draw, rows: Ints) -> Floats:
    """Return the masked advantage of each row's next row, which the trace hands back."""
    after = draw.after[rows]
    next_target, next_value = targets.given[after], targets.values[after]
    only_resets = targets.rollout.is_live[rows] & ~targets.rollout.is_live[after]
    if only_resets.any():  # the user may have masked these only after the trace ran through them
        next_target[only_resets] = compute(recipe, targets, draw, after[only_resets])
    if targets.are_of_q:
        next_target = next_target + targets.own_bonus[after]
    terminated, truncated = _flags(recipe, draw, rows)
    stops = terminated & recipe.masks_trace | targets.rollout.is_last_step[rows]
    if recipe.at_truncation == "next return":
        final_value = np.add(*_soft_value(recipe, targets, draw, rows))
        next_value = np.where(draw.truncated[rows], final_value, next_value)
    elif recipe.stops_at_truncation or not recipe.traces_past_truncation:
        stops |= truncated
    return np.where(stops, 0, next_target - next_value)


def _flags(recipe: Recipe, draw: Draw, rows: Ints) -> tuple[Flags, Flags]:
    """Return `terminated` and `truncated` as the recipe reads them."""
    read = _row_of(recipe.mask_from, draw, rows)
    return draw.terminated[read], draw.truncated[read if recipe.moves_truncation else rows]


def _is_cut(draw: Draw, rows: Ints) -> Flags:
    return draw.truncated[rows] & ~draw.terminated[rows]


def _row_of(which: str, draw: Draw, rows: Ints) -> Ints:
    if which == "own":
        return rows
    return draw.before[rows] if which == "before" else draw.after[rows]
