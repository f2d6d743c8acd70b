"""Admin groups: bits, masks, and the names that `admin-groups` gives to bits."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any

from rsvpd.config.convert import FromData, FromText, convert, keyed, mapping_of
from rsvpd.config.document import canonical, under
from rsvpd.units import parse_integer

_KEYS = "groups", "exclude-any", "include-any", "include-all"


def _is_name(word: str) -> bool:
    return word[:1].isalpha() and word != "null"


def _name(text: str) -> str:
    if not (_is_name(text) and text.isprintable()) or "," in text:
        raise ValueError(f'"{text}" is no name for a group: start it with a letter')
    return text


def _mask(text: str) -> int:
    if _is_name(text):
        raise ValueError(f'"{text}" is not under admin-groups')
    return parse_integer(text) if "x" in text.lower() else 1 << parse_integer(text, high=31)


def _bit(text: str) -> int:
    if (mask := _mask(text)).bit_count() != 1:
        raise ValueError(f'"{text}" is a mask of {mask.bit_count()} bits, and a name is for one')
    return mask.bit_length() - 1


def read_groups(data: Any) -> int:
    mask = 0
    for each in convert(data, tuple[Annotated[int, FromText(_mask)], ...]):
        mask |= each
    return mask


Groups = Annotated[int, FromData(read_groups, tuple[str, ...])]
GroupNames = dict[Annotated[str, FromText(_name)], Annotated[int, FromText(_bit)]]


def names_in(data: Any) -> dict[str, int]:
    """A file's own `admin-groups`."""
    with under("admin-groups"):
        names: dict[str, int] = convert(mapping_of(keyed(data).get("admin-groups")), GroupNames)
    return names


def with_bits(data: Any, names: Mapping[str, int]) -> Any:
    """The same keys, with each name of a group replaced by its bit."""
    return _rewritten(data, lambda word: str(names.get(word, word))) if names else data


def unnamed(data: Any) -> bool:
    """Whether a group is still given by name."""
    found = []
    _rewritten(data, lambda word: found.append(word) if _is_name(word) else None)
    return bool(found)


def bits_of(mask: int) -> list[int]:
    return [bit for bit in range(mask.bit_length()) if mask >> bit & 1]


def named(mask: int, names: Mapping[str, int]) -> list[str]:
    by_bit = {bit: name for name, bit in names.items()}
    return [by_bit.get(bit, str(bit)) for bit in bits_of(mask)]


def _rewritten(data: Any, rewrite: Callable[[str], Any], groups: bool = False) -> Any:
    if isinstance(data, dict):
        return {k: _rewritten(it, rewrite, canonical(k) in _KEYS) for k, it in data.items()}
    if isinstance(data, list):
        return [_rewritten(it, rewrite, groups) for it in data]
    return rewrite(data.strip()) if groups and isinstance(data, str) else data
