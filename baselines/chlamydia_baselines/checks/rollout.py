"""A user's rows, one env after another, and the test of whether some errors on them are biased."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from chlamydia_env.support.arrays import Floats, Ints

LEAST_ROWS = 500
_Z = 4.2  # right code passes all tests of a check in over 99 of 100 cases
_ROUNDING = 1e-4  # of the size of a value: users compute in float32
_MOST_LAGS = 24


class Bias(NamedTuple):
    """In the part of the rows where it is clearest."""

    excess: float  # above 1, it is more than chance
    amount: float
    words: str
    detectable: float  # the least bias of all rows that would have been found


class Rollout:
    """`steps` is the length of the arrays' first axis, and `dependence` that of shuffled rows."""

    def __init__(
        self, states: Ints, p: Floats, steps: int, values: Floats, q: Floats, truncated: Any
    ) -> None:
        self.values, self.q, (x, y, _) = values, q, states
        self.is_live, self.size = x > 0, float(np.abs(q).max(initial=1e-30)) / 3
        self.is_last_step = np.arange(1, len(x) + 1) % steps == 0

        def followed(lag: int) -> NDArray[np.bool_]:
            later_x, later_y = np.roll(x, -lag), np.roll(y, -lag)
            return (x > 0) & (later_x > 1) & (later_x // 2 + later_y == x + y)

        later = max((x > 1).sum() - len(x) // steps, 1)  # the rows that should follow another
        goes_on = followed(1) & ~self.is_last_step
        self.is_ordered = 2 * goes_on.sum() > later + followed(len(x) // 3 + 7).sum() * (
            steps == len(x)
        )
        goes_on &= self.is_ordered
        # After a truncation, the step that only resets the env shows a state that could go on.
        before_a_reset = goes_on & (x > 1) & truncated & np.roll(~goes_on, -1)
        self.goes_on = goes_on & ~before_a_reset
        self.is_live &= ~np.roll(before_a_reset, 1)
        self.episodes = np.cumsum(~np.roll(self.goes_on, 1))
        self.dependence = 1.0  # how much more noise the rows share than their episodes show
        self._parts = {"in all rows": np.ones(len(x))} | _parts(x, y, p, values, q - values)

    def bias(self, errors: Floats, of_actions: bool = True, size: float | None = None) -> Bias:
        """Each part is chosen by what was known before the step, so right errors have a mean of 0.

        Rows without an estimate are NaN. The standard error comes from whole episodes.
        """
        is_used, size = self.is_live & ~np.isnan(errors), size or self.size
        found, errors = [], np.where(is_used, errors, 0)
        for name, part in self._parts.items():
            weights = part * is_used
            total = np.abs(weights).sum()
            if total >= LEAST_ROWS and (of_actions or not name.startswith("towards")):
                sums = np.bincount(self.episodes, weights * errors)
                mean, spread = sums.sum() / total, np.sqrt(self.dependence * sums @ sums) / total
                # A rare death may be in no row, though it is in the mean.
                limit = _Z * spread + size * (_ROUNDING + 10 * self.dependence / total)
                found.append(
                    (
                        abs(mean) / limit,
                        abs(mean),
                        f"a bias of {mean:+.3g} ± {2 * spread:.2g} {name}",
                        limit,
                    )
                )
        if not found:
            raise ValueError(
                f"{is_used.sum()} rows are too few to say anything; pass {LEAST_ROWS} or more"
            )
        return Bias(*max(found)[:3], detectable=1.5 * found[0][3])

    def lagged(self, now: Floats, later: Floats | None = None) -> Floats:
        """Columns: `now` in each row, and `later` in each of the next steps of its episode."""
        columns, reaches = [now], self.goes_on
        while reaches.sum() >= LEAST_ROWS and len(columns) < _MOST_LAGS:
            columns.append(np.roll(now if later is None else later, -len(columns)) * reaches)
            reaches = self.goes_on & np.roll(reaches, -1)
        return np.column_stack(columns)


def _parts(x: Ints, y: Ints, p: Floats, values: Floats, advantages: Floats) -> dict[str, Any]:
    sizes, is_live = np.ceil(np.log2(x.clip(1))).astype(int), x > 0
    parts = {f"where {2**k // 2} < x ≤ {2**k}": sizes == k for k in np.unique(sizes)}
    parts["where there are EBs"] = y > 0
    slopes = {"in states of high value, against the others": values}
    slopes |= {
        "towards better actions": advantages,
        "towards larger p": p,
        "towards p = 0 or 1": (p - 0.5) ** 2,
    }
    for name, column in slopes.items():
        groups = sizes * name.startswith("towards")
        means = np.bincount(groups, column * is_live) / np.bincount(groups, is_live).clip(1)
        centred = (column - means[groups]) * is_live
        parts[name] = centred / centred.std() * (centred.std() > 1e-9) if centred.any() else centred
    return parts


def fitted(columns: Floats, errors: Floats) -> Any:
    """The least-squares weights of the columns."""
    rows = ~np.isnan(errors)
    return np.linalg.lstsq(columns[rows].T @ columns[rows], errors[rows] @ columns[rows])[0]
