"""`chlamydia instance`."""

from pathlib import Path
from typing import Annotated

import typer

from chlamydia_agents.commands.console import Json, print_json
from chlamydia_env.model.instances import generate_instance
from chlamydia_env.support.files import write_json


def instance(
    seed: Annotated[int, typer.Argument(help="The same seed always gives the same instance.")],
    out: Annotated[Path | None, typer.Option(help="Also write it to this new file.")] = None,
    as_json: Json = True,  # taken as by the other commands, though the output is always JSON
) -> None:
    """Generate a solvable scenario that nobody tuned for, as JSON."""
    generated = generate_instance(seed)
    if out is not None:
        if out.exists():
            raise ValueError(f"{out} exists already; choose another name")
        write_json(out, generated)
    print_json(generated)
