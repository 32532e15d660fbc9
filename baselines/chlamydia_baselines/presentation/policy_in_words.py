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
    """Describe the likeliest episode from this state, until the host has almost surely died."""
    steps = _likeliest_episode(solution, x, y)
    if not steps:
        return []
    doublings = next((i for i, step in enumerate(steps) if step.p < 1), len(steps))
    last = steps[-1]
    mixed = [step for step in steps[doublings:] if step.p > 0]
    lines = [f"From ({x}, {y}), if each generation has its likeliest number of divisions:"]
    if doublings:
        doubled = x * 2**doublings
        lines.append(f"All RBs divide for {_generations(doublings)}, up to {doubled:,} RBs.")
    if mixed:
        chances = [step.p for step in mixed]
        low, high = f"{min(chances):.3g}", f"{max(chances):.3g}"
        span = low if low == high else f"between {low} and {high}"
        most = max(step.x for step in steps)
        lines.append(f"For {_generations(len(mixed))} p is {span}, and the RBs peak at {most:,}.")
    if last.p == 0:
        opening = "Then all" if len(steps) > 1 else "All"
        lines.append(f"{opening} RBs convert, which makes {last.x + last.y:,} EBs.")
    lines.append(f"The host lives to that last step with a chance of {last.alive:.0%}.")
    return lines


def _likeliest_episode(solution: Solution, x: int, y: int) -> list[_Step]:
    model = solution.model
    if not model.timed and x + y >= model.capacity:
        return []
    steps: list[_Step] = []
    alive = 1.0
    while x > 0 and alive >= _RARE:
        p = float(solution.action(x, y, len(steps)))
        steps.append(_Step(x, y, p, alive))
        likeliest_divisions = min(int((x + 1) * p), x)
        x, y = successor(x, y, likeliest_divisions)
        if x > 0:
            alive *= 1 - model.rate_at(x, y, len(steps))
    return steps


def _generations(count: int) -> str:
    return "one generation" if count == 1 else f"{count:,} generations"
