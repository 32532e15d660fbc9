"""Print pip constraints that hold each dependency at its lowest allowed version.

That is the lower bound in pyproject.toml, or the first later version with a wheel for this Python.
The arguments name extras to include.
"""

import re
import subprocess
import sys
import tomllib
from pathlib import Path


def as_numbers(version: str) -> list[int]:
    return [int(part) for part in version.split(".")]


def versions_with_a_wheel(name: str) -> list[str]:
    command = [sys.executable, "-m", "pip", "index", "versions", "--only-binary=:all:", name]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    listed = printed.partition("Available versions: ")[2].splitlines()[0].split(", ")
    return [version for version in listed if re.fullmatch(r"[\d.]+", version)]


project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
extras = [one for extra in sys.argv[1:] for one in project["optional-dependencies"][extra]]
for requirement in project["dependencies"] + extras:
    name, bound = re.match(r"([\w-]+)>=([\d.]+)", requirement).groups()
    if name != "torch":  # constraints.txt pins the CPU build; any other takes gigabytes
        allowed = [v for v in versions_with_a_wheel(name) if as_numbers(v) >= as_numbers(bound)]
        print(f"{name}=={min(allowed, key=as_numbers)}")
