"""Scenarios as plain JSON, and a seeded generator of new ones."""

import random
from collections.abc import Mapping
from dataclasses import MISSING, fields
from typing import Any

from chlamydia_env.model.death import MODELS, DeathModel
from chlamydia_env.support.argument_checks import known_keys, one_of, whole_number
from chlamydia_env.support.files import check_format

FORMAT, VERSION = "chlamydia-instance", 1


def generate_instance(seed: int) -> dict[str, Any]:
    """Make a solvable scenario that nobody tuned for. A seed gives the same one in every release.

    The capacity is log-uniform on [100, 3000]; α + β = 4 with α uniform on [0.6, 3.4]; the curve
    is exponential, Hill or a ramp, with steepness uniform on [1, 3]; and c0 puts the load of a
    full host, half RBs and half EBs, between 0.8 and 2.5.

    Args:
        seed: A whole number from 0.

    Returns:
        The instance as a dict that can be stored as JSON. It works wherever a scenario's name does.

    Raises:
        ValueError: If the seed is negative.

    Examples:
        >>> instance = generate_instance(1)
        >>> instance["death"], instance["capacity"]
        ('ramp', 158)
    """
    seed = whole_number("seed", seed)
    # Python promises that random() never changes for a seed; NumPy's generators do not.
    draw = random.Random(seed).random
    capacity = round(100 * 30 ** draw())
    alpha = round(0.6 + 2.8 * draw(), 2)
    death = ("exponential", "hill", "ramp")[int(3 * draw())]
    steepness = round(1 + 2 * draw(), 2)
    full_load = 0.8 + 1.7 * draw()
    return {
        "format": FORMAT,
        "version": VERSION,
        "name": f"instance-{seed}",
        "death": death,
        "steepness": steepness,
        "alpha": alpha,
        "beta": round(4 - alpha, 2),
        "c0": float(f"{full_load / (2 * capacity):.3g}"),
        "capacity": capacity,
    }


def as_instance(model: DeathModel) -> dict[str, Any]:
    return {"format": FORMAT, "version": VERSION} | model.describe()


def instance_model(instance: Mapping[str, Any], source: object = "the instance") -> DeathModel:
    """Return the model that an instance describes. Errors call the instance `source`."""
    check_format(dict(instance), FORMAT, VERSION, source)
    if "death" not in instance:
        raise ValueError(f"{source} lacks 'death', which is one of {', '.join(MODELS)}")
    if isinstance(instance["death"], str):
        instance = {**instance, "death": instance["death"].strip().lower()}
    model_class = MODELS[one_of("death", instance["death"], MODELS)]
    parameters = {field.name: field.default for field in fields(model_class)}
    keys = dict.fromkeys(["format", "version", "name", "death", *parameters])
    known_keys("instance key", instance, keys)
    if not isinstance(instance.get("name", ""), str):
        raise TypeError(f"the name in {source} must be text, got {instance['name']!r}")
    for name, default in parameters.items():
        if default is MISSING and name not in instance:
            raise ValueError(f"{source} lacks {name!r}")
    return model_class(**{name: instance[name] for name in parameters if name in instance})
