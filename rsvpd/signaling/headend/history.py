"""A tunnel's last events, with repeats collapsed."""

from collections import deque

from msgspec import Struct

KEPT = 50
_CYCLE = 4  # retries may fail in a few ways by turns


class Entry(Struct):
    kind: str
    text: str
    first_us: int
    time_us: int
    count: int = 1


class History:
    def __init__(self) -> None:
        self.entries: deque[Entry] = deque(maxlen=KEPT)

    def add(self, now: int, kind: str, text: str, *, among: tuple[str, ...] = ()) -> bool:
        """Note an event, and say whether it is news.

        It repeats a recent one if only events of its kind, or of those in `among`, came between.
        """
        for back in range(1, min(_CYCLE if among else 1, len(self.entries)) + 1):
            entry = self.entries[-back]
            if entry.kind != kind and entry.kind not in among:
                break
            if (entry.kind, entry.text) == (kind, text):
                del self.entries[-back]
                self.entries.append(Entry(kind, text, entry.first_us, now, entry.count + 1))
                return False
        self.entries.append(Entry(kind, text, now, now))
        return True
