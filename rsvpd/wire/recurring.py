"""A cache for what many messages have alike, so that it is read once and its value is shared."""

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])

_MOST, _LONGEST = 2048, 512


def recurring(read: F) -> F:
    """For a pure function of bytes. Long ones are not kept, or a peer could fill the memory."""
    cached = lru_cache(_MOST)(read)

    @wraps(read)
    def reader(*arguments: Any) -> Any:
        return (cached if len(arguments[0]) <= _LONGEST else read)(*arguments)

    return cast(F, reader)
