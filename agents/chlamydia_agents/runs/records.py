"""Checking a stored record against a dataclass, whose annotations say what each field may hold."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import msgspec

from chlamydia_env.support.files import check_format

Count = Annotated[int, msgspec.Meta(ge=0)]
Amount = Annotated[float, msgspec.Meta(ge=0, le=sys.float_info.max)]
Finite = Annotated[float, msgspec.Meta(ge=-sys.float_info.max, le=sys.float_info.max)]

# Below version 0.21, msgspec's errors are no ValueError.
_SIGNS_OF_DAMAGE = msgspec.MsgspecError, AttributeError, LookupError, TypeError, ValueError


@contextmanager
def stored_fields(
    content: dict[str, Any], name: str, version: int, source: object
) -> Iterator[dict[str, Any]]:
    """Yield a record's fields, and call it damaged if the block cannot make sense of them."""
    check_format(content, name, version, source)
    try:
        yield {key: value for key, value in content.items() if key not in ("format", "version")}
    except _SIGNS_OF_DAMAGE as error:
        raise ValueError(f"{source} is damaged: {error!r}") from None
