"""The search for the fewest usual bugs with which a recipe reproduces a user's targets."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import combinations, product
from typing import Any

import numpy as np

from chlamydia_baselines.checks import causes
from chlamydia_baselines.checks.comparison import Comparison, Kind, Misfit
from chlamydia_baselines.checks.recipes import Recipe, Targets
from chlamydia_baselines.checks.rollout import Flags
from chlamydia_env.support.arrays import Ints

_MOST_BUGS = 3
_MOST_BUGS_IN_MOST_ROWS = 2
_MOST_STEPS = 10
_SAMPLE_SIZES = (300, 5000)  # of each kind of row: most recipes fail at once on the first
_LEAST_INNER_ROWS = 50
_REPRODUCES = 2e-3  # the least p-value of a recipe that is named
_RULED_OUT = 1e-8  # the largest p-value of every recipe with fewer bugs
_EQUALLY_WELL = 2.0  # a difference in χ²
_CLEARLY_BETTER = 5.0


@dataclass(frozen=True, eq=False)
class Bug:
    """A cause, and the switches of a recipe that plant it. `fits` names a number to be fitted."""

    cause: str
    switches: dict[str, Any] = field(default_factory=dict)
    fits: str | None = None


def _bugs_in_most_rows(targets: Targets) -> list[Bug]:
    bugs = [
        Bug(causes.DISCOUNT, fits="gamma"),
        Bug(causes.SCALED, fits="reward_scale"),
        Bug(causes.REWARD, {"reward_from": "before"}),
        Bug(causes.REWARD, {"reward_from": "after"}),
        Bug(causes.MASK, {"mask_from": "before"}),
        Bug(causes.MASK, {"mask_from": "after"}),
        Bug(causes.DISCOUNTED_ONCE, {"discounts_once": True}),
    ]
    if targets.entropy_weight:
        bugs += [
            Bug(causes.NO_ENTROPY, {"entropy_factor": 0}),
            Bug(causes.ENTROPY_SIGN, {"entropy_factor": -1}),
            Bug(causes.TANH.format("missing"), {"corrects_for_tanh": False}),
        ]
    return bugs


def _bugs_at_the_ends(targets: Targets) -> list[Bug]:
    rollout = targets.rollout
    bugs = [Bug(causes.BOOTSTRAPPED, {"masks_value": False})]
    if targets.entropy_weight:
        bugs.append(Bug(causes.UNMASKED_ENTROPY, {"masks_entropy": False}))
    if rollout.truncated.any():
        bugs += [
            Bug(causes.TRUNCATION, {"stops_at_truncation": True}),
            Bug(causes.RESET_OBSERVATION, {"at_truncation": "reset"}),
            Bug(causes.NO_ERROR_AT_TRUNCATION, {"at_truncation": "no error"}),
        ]
    if rollout.is_ordered:
        bugs += [
            Bug(causes.BOOTSTRAPPED, {"masks_trace": False}),
            Bug(causes.BOOTSTRAPPED, {"masks_value": False, "masks_trace": False}),
            Bug(causes.NEXT_RETURN, {"at_truncation": "next return"}),
            Bug(causes.OWN_LAST_VALUE, {"last_value": "own"}),
            Bug(causes.NO_LAST_VALUE, {"last_value": "zero"}),
        ]
    return bugs


@dataclass(frozen=True)
class Explanation:
    """Bugs that reproduce the targets, which may be none, and the recipe that they make."""

    bugs: tuple[Bug, ...]
    recipe: Recipe
    misfit: Misfit

    def causes(self, true_gamma: float) -> list[str]:
        """Return the words for each bug, with the fitted numbers in them."""
        numbers = {"gamma": self.recipe.gamma, "true_gamma": true_gamma}
        numbers |= {"scale": self.recipe.reward_scale, "steps": self.recipe.steps}
        of_scale = causes.of_scale(self.recipe.reward_scale)
        texts = [of_scale if bug.fits == "reward_scale" else bug.cause for bug in self.bugs]
        return [text.format(**numbers) for text in texts]


class Search:
    """Tries each estimator with no bug, then with each one, each two and each three."""

    def __init__(
        self, targets: Targets, comparison: Comparison, is_compared: Flags, gamma: float
    ) -> None:
        self._targets, self._comparison, self._gamma = targets, comparison, gamma
        # Rows in time order have next to no noise, so more of them would show nothing more.
        self._sizes = list(_SAMPLE_SIZES)
        if not targets.rollout.is_ordered:
            self._sizes.append(len(is_compared))
        by_kind = {kind: self._samples(is_compared & (comparison.kinds == kind)) for kind in Kind}
        self._rows = [np.concatenate(rows) for rows in zip(*by_kind.values(), strict=True)]
        self._terminations = by_kind[Kind.TERMINATED][0]
        self._inner_rows = self._inner_rows_by_steps(is_compared)
        self._bugs_in_most_rows = _bugs_in_most_rows(targets)
        self._bugs_at_the_ends = _bugs_at_the_ends(targets)
        self._within_episodes = cache(self._fit_within_episodes)

    def explanations(self) -> list[Explanation]:
        """Return those with the fewest bugs that reproduce the targets, the best one first."""
        for count in range(_MOST_BUGS + 1):
            tried = sorted(self._try_all(count), key=lambda one: one.misfit.chi_squared)
            found = [one for one in tried if one.misfit.p_value > _REPRODUCES]
            if found:
                bound = found[0].misfit.chi_squared + _EQUALLY_WELL
                best = [one for one in found if one.misfit.chi_squared <= bound]
                return [one for one in best if not self._may_be_an_offset(one)]
            if any(one.misfit.p_value > _RULED_OUT for one in tried):
                break  # so little is left to explain that any further bug might seem to do it
        return []

    def _may_be_an_offset(self, explanation: Explanation) -> bool:
        """Return whether a constant in the next value fits about as well as a wrong γ does."""
        recipe, comparison = explanation.recipe, self._comparison
        if recipe.gamma == self._gamma:
            return False
        rival = replace(recipe, gamma=self._gamma)
        rival = comparison.fitted(rival, ["value_offset"], self._inner_rows[recipe.steps][-1])
        bound = explanation.misfit.chi_squared + _CLEARLY_BETTER
        return comparison.misfit(rival, self._rows[-1]).chi_squared < bound

    def _try_all(self, count: int) -> Iterator[Explanation]:
        """Yield each recipe with so many bugs that no sample of the rows rules out."""
        common, at_ends = self._bugs_in_most_rows, self._bugs_at_the_ends
        for common_count in range(min(count, _MOST_BUGS_IN_MOST_ROWS) + 1):
            for estimator, bugs in product(self._estimators(), _sets_of(common, common_count)):
                recipe = self._within_episodes(estimator, bugs)
                if recipe is not None:
                    for more in _sets_of(at_ends, count - common_count):
                        yield from self._try_variants(_planted(recipe, more), bugs + more)

    def _estimators(self) -> Iterator[Recipe]:
        for steps in self._inner_rows:
            yield Recipe(self._gamma, steps)
            if self._targets.are_of_q:
                yield Recipe(self._gamma, steps, samples_actions=True)

    def _fit_within_episodes(self, estimator: Recipe, bugs: tuple[Bug, ...]) -> Recipe | None:
        """Return the recipe with its numbers fitted, unless it fails away from episodes' ends."""
        recipe = _planted(estimator, bugs)
        if recipe.steps == 1 and recipe.discounts_once:
            return None
        if recipe.steps > 1 and recipe.mask_from != "own":
            return None
        names = [bug.fits for bug in bugs if bug.fits]
        if names and self._comparison.needs_stand_ins(recipe):
            return None  # stand-ins are too rough to fit a number by
        has_trace = self._targets.rollout.is_ordered and estimator == Recipe(self._gamma)
        to_fit = [*names, "trace"] if has_trace else names
        for rows in self._inner_rows[estimator.steps]:
            fitted_on = rows
            if "reward_scale" in names:  # a terminal reward shows its scale only at the ends
                fitted_on = np.concatenate([rows, self._terminations])
            recipe = self._comparison.fitted(recipe, to_fit, fitted_on)
            if not self._may_fit(recipe, rows):
                return None
            to_fit = names
        is_as_it_should_be = any(
            getattr(recipe, name) == getattr(estimator, name) for name in names
        )
        return None if is_as_it_should_be or not 0 <= recipe.gamma <= 1 else recipe

    def _try_variants(self, recipe: Recipe, bugs: tuple[Bug, ...]) -> Iterator[Explanation]:
        for variant in _variants(recipe):
            if all(self._may_fit(variant, rows) for rows in self._rows[:-1]):
                yield Explanation(bugs, variant, self._comparison.misfit(variant, self._rows[-1]))

    def _may_fit(self, recipe: Recipe, rows: Ints) -> bool:
        return self._comparison.misfit(recipe, rows).p_value > _RULED_OUT

    def _inner_rows_by_steps(self, is_compared: Flags) -> dict[int, list[Ints]]:
        """Return for each n samples of the rows whose n-step target no bug at the ends changes."""
        rollout = self._targets.rollout
        is_inner = is_compared & (self._comparison.kinds == Kind.GOES_ON)
        if rollout.is_ordered:
            is_inner &= ~np.roll(rollout.truncated, 1) & ~np.roll(rollout.truncated, -1)
        by_steps = {}
        for steps in range(1, _MOST_STEPS + 1):
            if steps > 1:
                is_inner &= rollout.goes_on & np.roll(rollout.goes_on, 1 - steps)
            if is_inner.sum() >= _LEAST_INNER_ROWS:
                by_steps[steps] = self._samples(is_inner)
        return by_steps

    def _samples(self, is_chosen: Flags) -> list[Ints]:
        """Return ever larger samples of these rows, each spread evenly over them."""
        rows = np.flatnonzero(is_chosen)
        return [rows[:: 1 + len(rows) // (size + 1)] for size in self._sizes]


def _variants(recipe: Recipe) -> list[Recipe]:
    """Return the recipe with each choice of the harmless habits that change its targets."""
    is_shifted = recipe.mask_from != "own"
    habits = []
    if recipe.trace:
        habits.append("traces_past_truncation")
    if is_shifted or not (recipe.masks_value and recipe.masks_entropy):
        habits.append("resets_at_termination")
    if is_shifted:
        habits.append("moves_truncation")
    choices = product([False, True], repeat=len(habits))
    return [recipe.with_fields(zip(habits, choice, strict=True)) for choice in choices]


def _sets_of(bugs: Sequence[Bug], count: int) -> Iterator[tuple[Bug, ...]]:
    """Yield each choice of so many bugs that set different switches."""
    for chosen in combinations(bugs, count):
        switches = [name for bug in chosen for name in bug.switches]
        if len(switches) == len(set(switches)):
            yield chosen


def _planted(recipe: Recipe, bugs: Sequence[Bug]) -> Recipe:
    return recipe.with_fields(switch for bug in bugs for switch in bug.switches.items())
