"""Warnings about FRR, which is looked at several times a second: each is said once."""

from collections.abc import Hashable, Mapping
from logging import Logger


class Notices:
    def __init__(self, log: Logger) -> None:
        self._log = log
        self._said: set[Hashable] = set()
        self._standing: set[Hashable] = set()

    def once(self, subject: Hashable, text: str | None) -> None:
        """Said once in the daemon's life."""
        if text and subject not in self._said:
            self._said.add(subject)
            self._log.warning("%s", text)

    def standing(self, troubles: Mapping[Hashable, str]) -> None:
        """All that is wrong now. Each is said when it begins, and again only if it comes back."""
        for subject, text in troubles.items():
            if subject not in self._standing:
                self._log.warning("%s", text)
        self._standing = set(troubles)
