"""The router's one label space."""

from rsvpd.wire.rsvp.errors import NO_LABEL, Refusal


class LabelSpace:
    """Labels go out in rotation, so a packet still in flight cannot meet its label reused."""

    def __init__(self, labels: range) -> None:
        self._labels = labels
        self._position = 0
        self.in_use: set[int] = set()
        self.spare: set[int] = set()  # left in the data plane by the last life, for no known LSP

    def claim(self, label: int) -> bool:
        """Take a given label, if it is ours to give and no LSP has it."""
        free = label in self._labels and (label not in self.in_use or label in self.spare)
        if free:
            self.spare.discard(label)
            self.in_use.add(label)
        return free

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
