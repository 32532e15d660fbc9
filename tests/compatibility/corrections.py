"""What releases got wrong: ranks that told ties apart, and too narrow intervals.

That goes for the leaderboards of 0.2.0, and for comparisons up to 0.3.0.
"""

from chlamydia_agents.experiments.statistics import improvements

_WRONG = "0.2.0"
_CORRECTED = {"rank", "low", "high", "version"}  # a run that shows its `versions` is of format 2
_STILL_OFFERED = {"mean_regret_low": "bootstrap_low", "mean_regret_high": "bootstrap_high"}


def corrected(release, leaderboard):
    """The rest of a leaderboard's JSON, which must still hold."""
    if isinstance(leaderboard, list):
        return [corrected(release, part) for part in leaderboard]
    if str(release) != _WRONG or not isinstance(leaderboard, dict):
        return leaderboard
    kept = {key: part for key, part in leaderboard.items() if key not in _CORRECTED}
    return {_STILL_OFFERED.get(key, key): corrected(release, part) for key, part in kept.items()}


def corrected_comparison(release, part, key=None):
    """Without its ranks, and without the intervals of its chances of improvement."""
    if str(release) not in ("0.1.0", "0.2.0", "0.3.0") or key == "leaderboards":
        return part
    if isinstance(part, list):
        return [corrected_comparison(release, one, key) for one in part]
    if not isinstance(part, dict):
        return part
    is_chance = key in ("improvements", "probability_of_improvement")
    return {
        name: corrected_comparison(release, one, key if is_chance else name)
        for name, one in part.items()
        if name not in (("low", "high") if is_chance else ("rank", "ranks"))
    }


def corrected_object(release, name):
    """The snapshot of an object. The interval of that release's entry is now `bootstrap_mean`."""
    snapshot = release.frozen("objects", name)
    if name == "results":
        return corrected_comparison(release, snapshot)
    if str(release) != _WRONG or name != "entry":
        return snapshot
    attributes = dict(snapshot["itself"]["attributes"])
    attributes["bootstrap_mean"] = attributes.pop("mean")
    itself = snapshot["itself"] | {"attributes": attributes}
    return {"itself": itself, "answers": corrected(release, snapshot["answers"])}


def improvements_as_in(release, board):
    """That release gave the bootstrap's intervals."""
    if str(release) != _WRONG:
        return board.improvements
    return improvements({entry.name: entry.scores for entry in board.ranked})
