"""The names of flags, for `rsvpd decode`."""

from collections.abc import Mapping


def flag_names(flags: int, names: Mapping[int, str]) -> dict[str, list[str]]:
    """As a field. A bit that has no name stays a number."""
    unknown = flags & ~sum(names)
    named = [name for flag, name in names.items() if flags & flag]
    return {"flag_names": named + [f"{unknown:#x}"] * bool(unknown)}


def in_order(*names: str) -> dict[int, str]:
    """From the lowest bit up. An empty name passes over a bit."""
    return {1 << bit: name for bit, name in enumerate(names) if name}
