"""The error for bytes that cannot be read."""


class Malformed(ValueError):
    """A packet to drop. `reason` is one of a few fixed words, fit to name a counter."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


class Unmatched(Malformed):
    """A sound message that is of no use here. It is dropped, but acknowledged."""
