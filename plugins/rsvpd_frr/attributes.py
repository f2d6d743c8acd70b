"""A link's TE attributes, from what ospfd and isisd print for its sub-TLVs."""

import math
import re
from collections.abc import Callable, Iterable
from typing import Any

from msgspec import Struct

from rsvpd.plugin import Address, is_ipv6, parse_address
from rsvpd_frr.labels import FIELDS
from rsvpd_frr.release import OLD_UNSET_BANDWIDTH, UNSET_BANDWIDTH, Release

# FRR 8.4 floods the whole percents of a loss, at most 50, as that many units of 0.000003 %.
_MISENCODED_LOSS = 50.5 * 0.000003
_DELAY_MASK = 2**24 - 1  # isisd's JSON leaves the A bit in
_WORD_MASK = 2**32 - 1
_PRIORITIES = 8
_ADDRESSES = "router", "local", "remote", "asbr"
_LONGEST_QUOTE = 100

_DECORATION = re.compile(r"\([^()]*\)|\[[0-7]\]:|\d+\n +#0:|#\d+:|Bit positions:.*|,")
_TLV_TYPE = re.compile(r"type\S*\s*\w+|^\s*\w+")


class TeLink(Struct):
    router: Address | None = None
    local: Address | None = None
    remote: Address | None = None
    asbr: Address | None = None
    values: dict[str, Any] = {}  # by the names of `Link`'s fields
    puzzles: dict[str, str] = {}  # what was passed over, by its kind


def te_link(pairs: Iterable[tuple[str, str]], release: Release) -> TeLink:
    found: dict[str, Any] = {}
    puzzles = {}
    for label, printed in pairs:
        if not (field := FIELDS.get(label)):
            if field is None:
                puzzles[_kind(label, printed)] = _puzzle(label, printed, "rsvpd does not know it")
            continue
        try:
            found[field] = _READERS.get(field, _number)(_DECORATION.sub(" ", printed).split())
        except (ValueError, IndexError):
            puzzles[label] = _puzzle(label, printed, "rsvpd cannot read its value")
    if not release.encodes_loss and 0 < found.get("loss", 0) < _MISENCODED_LOSS:
        puzzles["loss"] = _puzzle("loss", f"{found.pop('loss'):g} %", "FRR before 10 garbles it so")
    addresses = {it: found.get(it) for it in _ADDRESSES}
    return TeLink(values=_values(found) | _bandwidths(found), puzzles=puzzles, **addresses)


def _kind(label: str, printed: str) -> str:
    """One warning serves for all links, but each type of unknown sub-TLV gets its own."""
    typed = label.lower().startswith("unknown") and _TLV_TYPE.search(printed)
    return f"{label} {typed[0]}" if typed else label


def _puzzle(label: str, printed: str, why: str) -> str:
    line = " ".join(f"{label}: {printed}".split()).removesuffix(":")
    return f"{line[:_LONGEST_QUOTE]!r} is passed over, since {why}"


def _number(words: list[str]) -> float:
    (number,) = map(float, words)
    if not 0 <= number < math.inf:
        raise ValueError
    return number


def _numbers(words: list[str]) -> list[float]:
    if len(words) != _PRIORITIES:
        raise ValueError
    return [_number([word]) for word in words]


def _address(words: list[str]) -> Address:
    if is_ipv6(address := parse_address(words[0])):
        raise ValueError
    return address


def _mask(words: list[str]) -> int:
    mask = int(words[0], 16)
    for word in words[1:]:
        mask = mask << 32 | int(word, 16)
    if mask < 0:
        raise ValueError
    return mask


_READERS: dict[str, Callable[[list[str]], Any]] = {
    **dict.fromkeys(_ADDRESSES, _address),
    **dict.fromkeys(("groups", "extended_groups"), _mask),
    "unreserved": _numbers,
}


def _values(found: dict[str, Any]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    if "te_metric" in found:
        values["te_metric"] = int(found["te_metric"])
    if "latency" in found:
        values["latency"] = int(found["latency"]) & _DELAY_MASK
    if found.get("jitter"):  # 0 means unmeasured (RFC 7471 4.3)
        values["jitter"] = int(found["jitter"])
    if "loss" in found:
        values["loss"] = found["loss"]
    if "extended_groups" in found:
        values["groups"] = found["extended_groups"]
    if "groups" in found:  # it overrules the first word of the extended ones (RFC 7308 2.3.1)
        values["groups"] = values.get("groups", 0) & ~_WORD_MASK | found["groups"]
    return values


def _bandwidths(found: dict[str, Any]) -> dict[str, Any]:
    unset = _unset_bandwidth(found)
    stated = [found[it] for it in ("reservable", "maximum") if it in found]
    octets = next((it for it in stated if not _same(it, unset)), None)
    if octets is None:
        return {}
    values: dict[str, Any] = {"bandwidth": round(8 * octets)}
    unreserved = found.get("unreserved", ())
    if not all(_same(it, unset) for it in unreserved):
        values["unreserved"] = tuple(
            round(8 * (octets if _same(it, unset) else min(it, octets))) for it in unreserved
        )
    if octets and "utilized" in found:
        values["utilization"] = _share(found["utilized"], octets)
        if "residual" in found and "available" in found:  # RFC 8233 3.2.2
            not_by_lsps = found["residual"] - found["available"]
            values["reserved_utilization"] = _share(found["utilized"] - not_by_lsps, octets)
    return values


def _unset_bandwidth(found: dict[str, Any]) -> int:
    """What stands for "unset" on this link, whose router may run any release.

    10 Mbit/s is a real speed too. It is taken as real if the link shows that someone keeps its
    books, as rsvpd does, or if it has the older placeholder.
    """
    unreserved = found.get("unreserved", ())
    bandwidths = found.get("maximum", 0), found.get("reservable", 0), *unreserved
    real = (
        found.get("residual", math.inf) <= UNSET_BANDWIDTH
        or any(it < UNSET_BANDWIDTH for it in unreserved)
        or any(_same(it, OLD_UNSET_BANDWIDTH) for it in bandwidths)
    )
    return OLD_UNSET_BANDWIDTH if real else UNSET_BANDWIDTH


def _same(octets: float, other: float) -> bool:
    return math.isclose(octets, other, rel_tol=2e-6)  # six digits are printed


def _share(part: float, whole: float) -> float:
    return round(min(max(100 * part / whole, 0.0), 100.0), 3)
