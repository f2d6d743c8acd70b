"""The router's one label space."""

from rsvpd.wire.rsvp.errors import NO_LABEL, Refusal


class LabelSpace:
    """Labels go out in rotation, so a packet still in flight cannot meet its label reused."""

    def __init__(self, labels: range) -> None:
        self._labels = labels
        self._position = 0
        self.in_use: set[int] = set()

    def allocate(self) -> int:
        if len(self.in_use) >= len(self._labels):
            raise Refusal(NO_LABEL, f"all {len(self._labels)} labels are in use")
        while True:
            label = self._labels[self._position]
            self._position = (self._position + 1) % len(self._labels)
            if label not in self.in_use:
                self.in_use.add(label)
                return label

    def free(self, label: int) -> None:
        self.in_use.discard(label)
