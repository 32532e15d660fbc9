"""Which code made a run."""

import json
import platform
import subprocess
import sys
from functools import cache
from importlib import metadata
from pathlib import Path

import chlamydia_env

_PACKAGE = "chlamydia-env"
_REQUIRED = (_PACKAGE, "gymnasium", "numpy", "numba")
_FOR_AGENTS = ("torch", "stable-baselines3", "sb3-contrib")
# What a user's own loop may train with: each distribution, by the name under which it is imported.
_IF_IMPORTED = {
    "torch": "torch",
    "stable_baselines3": "stable-baselines3",
    "sb3_contrib": "sb3-contrib",
    "jax": "jax",
    "flax": "flax",
    "gymnax": "gymnax",
    "torchrl": "torchrl",
    "tianshou": "tianshou",
    "d3rlpy": "d3rlpy",
    "tensorflow": "tensorflow",
    "sbx": "sbx-rl",
}


def code_versions(with_agents: bool = False) -> dict[str, str]:
    """Return the versions of Python, this package and the libraries in use, and our commit."""
    names = list(_REQUIRED)
    if with_agents:
        names += _FOR_AGENTS
    names += [name for module, name in _IF_IMPORTED.items() if module in sys.modules]
    found = {"python": platform.python_version()} | {name: _version(name) for name in names}
    found["commit"] = _commit()
    return {name: version for name, version in found.items() if version}


def _version(name: str) -> str:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return ""


@cache
def _commit() -> str:
    """Return the commit that this package is from, or "" if that is unknown.

    Git is asked only in our own checkout, since a venv may lie inside a user's repository.
    """
    root = Path(chlamydia_env.__file__).parent.parent
    try:
        if (root / ".git").exists() and Path(__file__).is_relative_to(root / "agents"):
            has_changed = _git(root, "diff", "--name-only", "HEAD", "--", "*.py", "*.toml")
            return _git(root, "rev-parse", "HEAD") + ("-modified" if has_changed else "")
        origin = metadata.distribution(_PACKAGE).read_text("direct_url.json")  # from pip
        return json.loads(origin or "{}").get("vcs_info", {}).get("commit_id", "")
    except (OSError, ValueError, subprocess.CalledProcessError, metadata.PackageNotFoundError):
        return ""


def _git(root: Path, *arguments: str) -> str:
    return subprocess.check_output(
        ["git", *arguments], cwd=root, text=True, stderr=subprocess.DEVNULL
    ).strip()
