"""What a router counts. No key is a peer's text, and no set of keys grows without end."""

from bisect import bisect_left
from collections import Counter, defaultdict

from rsvpd.wire.rsvp.errors import Error

_MOST_ERRORS = 200


class Histogram:
    """Of seconds."""

    LIMITS = 0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 5.0

    def __init__(self) -> None:
        self.counts = [0] * (len(self.LIMITS) + 1)
        self.sum = 0.0

    def observe(self, seconds: float) -> None:
        self.counts[bisect_left(self.LIMITS, seconds)] += 1
        self.sum += seconds


class Counters:
    def __init__(self) -> None:
        self.messages: Counter[tuple[str, int]] = Counter()
        self.errors: Counter[tuple[str, Error]] = Counter()
        self.pcep: Counter[tuple[str, str]] = Counter()
        self.oam: Counter[tuple[str, str]] = Counter()
        self.drops: Counter[str] = Counter()
        self.timeouts: Counter[str] = Counter(path=0, reservation=0)
        self.neighbor_losses = 0
        self.computations: Counter[tuple[str, str]] = Counter()  # local, asked or served; outcome
        self.computing: defaultdict[str, Histogram] = defaultdict(Histogram)

    def count_error(self, direction: str, error: Error) -> None:
        """A peer can invent error values without end, so past a limit they count as 0/0."""
        known = (direction, error) in self.errors or len(self.errors) < _MOST_ERRORS
        self.errors[direction, error if known else Error(0)] += 1
