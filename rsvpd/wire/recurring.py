"""A cache for what many messages have alike, so that it is read once and its value is shared."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

T = TypeVar("T")

_MOST, _LONGEST = 2048, 512


class Recurring(dict[Any, T], Generic[T]):
    """Wraps a pure function whose first argument is bytes. Write `read[a, b]` for `read(a, b)`."""

    def __init__(self, read: Callable[..., T]) -> None:
        self._read = read

    def __missing__(self, key: Any) -> T:
        arguments = key if isinstance(key, tuple) else (key,)
        value = self._read(*arguments)
        if len(self) >= _MOST:
            self.clear()
        if len(arguments[0]) <= _LONGEST:  # or a peer could fill the memory
            self[key] = value
        return value
