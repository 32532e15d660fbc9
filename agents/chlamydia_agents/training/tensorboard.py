"""A run's log for TensorBoard: its scores, and what the learner itself reports."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from numbers import Real
from pathlib import Path
from typing import Any

from chlamydia_agents.runs.scoring import is_estimate

Log = Callable[[Mapping[str, Any], int], None]
_SCORES = (
    "regret",
    "regret_low",
    "regret_high",
    "expected_return",
    "share_of_optimum",
    "critic_bias",
    "critic_rms_error",
)


def logged_scalars(summary: Mapping[str, float]) -> dict[str, float]:
    """Return the figures of a score by their tags, which say whether they are exact."""
    kind = "estimated" if is_estimate(summary) else "exact"
    return {f"{kind}/{name}": summary[name] for name in _SCORES if name in summary}


def log_folder(logs: Path, run_folder: Path) -> Path:
    """Return a run's folder within the logs. It is named after the run's own, to be unique."""
    whole = Path(os.path.abspath(run_folder))  # noqa: PTH100  (links stay)
    here = Path.cwd()
    return logs / whole.relative_to(here if whole.is_relative_to(here) else whole.anchor)


@contextmanager
def open_log(folder: Path | None) -> Iterator[Log]:
    """Yield a function that takes named numbers and the step."""
    if folder is None:
        yield lambda scalars, step: None
        return
    from torch.utils.tensorboard import SummaryWriter

    # A run that starts again hides what its interrupted attempt logged.
    with SummaryWriter(str(folder), purge_step=0, flush_secs=10) as writer:

        def log(scalars: Mapping[str, Any], step: int) -> None:
            for name, value in scalars.items():
                if isinstance(value, Real):
                    writer.add_scalar(name, value, step)

        yield log
