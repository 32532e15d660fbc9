"""A run's log for TensorBoard: its exact scores, and what the learner itself reports."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from numbers import Real
from pathlib import Path
from typing import Any

from chlamydia_agents.runs.scoring import is_estimate

Log = Callable[[Mapping[str, Any], int], None]
_SCORES: tuple[str, ...] = (
    "regret",
    "expected_return",
    "share_of_optimum",
    "critic_bias",
    "critic_rms_error",
)
_SCORES += ("regret_low", "regret_high")


def logged_scalars(summary: Mapping[str, float]) -> dict[str, float]:
    kind = "estimated" if is_estimate(summary) else "exact"
    return {f"{kind}/{name}": summary[name] for name in _SCORES if name in summary}


def log_folder(logs: Path, run_folder: Path) -> Path:
    """Named after the run's folder, so that two runs never share one."""
    whole, here = Path(os.path.abspath(run_folder)), Path.cwd()  # noqa: PTH100  (links stay)
    return logs / whole.relative_to(here if whole.is_relative_to(here) else whole.anchor)


@contextmanager
def open_log(folder: Path | None) -> Iterator[Log]:
    """Yields a function that takes named numbers and the step."""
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
