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


@contextmanager
def checked_fields(
    content: dict[str, Any], kind: type, name: str, version: int, source: object
) -> Iterator[dict[str, Any]]:
    """The fields as they were stored. An error in the block counts as damage too."""
    check_format(content, name, version, source)
    try:
        msgspec.convert(content, kind)
        yield {key: value for key, value in content.items() if key not in ("format", "version")}
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise ValueError(f"{source} is damaged: {error!r}") from None
