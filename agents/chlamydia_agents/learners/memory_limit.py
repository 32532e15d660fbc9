"""Refusing a setting whose arrays cannot fit, before they are allocated."""

from collections.abc import Mapping


def check_memory(needs: Mapping[str, float]) -> None:
    """Refuse a setting that needs more memory than the machine has.

    `needs` has the fewest bytes that each setting takes, by a label such as "n_steps=1e+12".
    """
    import psutil

    limit = psutil.virtual_memory().total + psutil.swap_memory().total
    for setting, size in needs.items():
        if size > limit:
            raise ValueError(
                f"{setting} needs at least {size / 2**30:,.0f} GiB, and this machine has "
                f"{limit / 2**30:,.0f} GiB of memory; choose a smaller value"
            )
