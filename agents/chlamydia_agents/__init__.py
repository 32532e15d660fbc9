"""Learning on the Chlamydia envs: training, tuning, experiments and their report.

The names in `__init__.pyi` load on first use, so that the command starts quickly and without torch.
"""

from typing import Any

import lazy_loader

from chlamydia_env.support.optional_imports import require_extra

_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    try:
        return _load(name)
    except ModuleNotFoundError:
        require_extra("agents")
        raise
