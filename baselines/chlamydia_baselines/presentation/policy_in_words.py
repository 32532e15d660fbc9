"""What a solution does, in a few sentences."""

from typing import NamedTuple

from chlamydia_baselines.solver.solution import Solution
from chlamydia_env.model.transition import successor

_RARE = 0.01


class _Step(NamedTuple):
    x: int
    y: int
    p: float
    alive: float  # the chance that the host has lived through the steps before


def policy_in_words(solution: Solution, x: int = 1, y: int = 0) -> list[str]:
    """Along the likeliest episode from this state, until the host has almost surely died."""
    steps = _likeliest_episode(solution, x, y)
    if not steps:
        return []
    doublings = next((i for i, step in enumerate(steps) if step.p < 1), len(steps))
    last = steps[-1]
    mixed = steps[doublings : len(steps) - (last.p == 0)]
    lines = [f"From ({x}, {y}), if each generation has its likeliest number of divisions:"]
    if doublings:
        lines.append(f"All RBs divide for {_generations(doublings)}, up to {x << doublings:,} RBs.")
    if mixed:
        low, high = (f"{end(step.p for step in mixed):.3g}" for end in (min, max))
        span = low if low == high else f"between {low} and {high}"
        most = max(step.x for step in steps)
        lines.append(f"For {_generations(len(mixed))} p is {span}, and the RBs peak at {most:,}.")
    if last.p == 0:
        opening = "Then all" if len(steps) > 1 else "All"
        lines.append(f"{opening} RBs convert, which makes {last.x + last.y:,} EBs.")
    lines.append(f"The host lives to that last step with a chance of {last.alive:.0%}.")
    return lines


def _likeliest_episode(solution: Solution, x: int, y: int) -> list[_Step]:
    model, steps, alive = solution.model, list[_Step](), 1.0
    if not model.timed and x + y >= model.capacity:
        return []
    while x > 0 and alive >= _RARE:
        steps.append(_Step(x, y, float(solution.action(x, y, len(steps))), alive))
        x, y = successor(x, y, min(int((x + 1) * steps[-1].p), x))
        alive *= 1 - model.rate_at(x, y, len(steps)) if x else 0
    return steps


def _generations(count: int) -> str:
    return "one generation" if count == 1 else f"{count:,} generations"
