"""A token bucket that holds one second's worth."""

from rsvpd.units import SECOND


class Allowance:
    def __init__(self) -> None:
        self._spent_until = 0.0

    def take(self, now: int, rate: int) -> bool:
        until = max(self._spent_until - now, 0) + SECOND / rate
        if until > SECOND + 1:
            return False
        self._spent_until = now + until
        return True
