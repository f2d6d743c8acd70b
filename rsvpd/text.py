"""Small tools for the sentences that rsvpd says."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches


def printable(text: str) -> str:
    """Escape control characters, so that a peer's or a file's text cannot drive a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def listing(words: Iterable[object], last: str = "and") -> str:
    """Join words as in "a, b and c"."""
    *others, final = [str(word) for word in words] or [""]
    return f"{', '.join(others)} {last} {final}" if others else final


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def suggestion(word: str, known: Iterable[str]) -> str:
    """The tail of an error about a misspelt word, or nothing if no known word is near."""
    folded = {it.casefold(): it for it in known}
    near = get_close_matches(word.casefold(), folded, n=1, cutoff=0.65)
    return f'; did you mean "{folded[near[0]]}"?' if near else ""


def abridged(words: Sequence[str], most: int = 1) -> str:
    """The first few, and how many more there are."""
    return ", ".join(words[:most]) + f" and {len(words) - most} more" * (len(words) > most)


def check_known(name: str, kind: str, known: list[str]) -> None:
    if name not in known:
        raise ValueError(f'there is no {kind} "{name}"{suggestion(name, known)}')
