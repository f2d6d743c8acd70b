"""A link's TE attributes, from the lines that ospfd and isisd print for its sub-TLVs."""

import math
import re
from contextlib import suppress
from typing import Any

from rsvpd.plugin import Address, parse_address

# What FRR 8.4 floods for a bandwidth that nobody has set: 10 Gbit/s, overflowed, in octets/s.
UNSET_BANDWIDTH = 176258176

# FRR 8.4 floods the whole percents of a loss, at most 50, as that many units of 0.000003 %.
_MISENCODED_LOSS = 50.5 * 0.000003

_NUMBER = r"(\d+(?:\.\d+)?(?:e[-+]\d+)?)"
_FIELDS = {
    name: re.compile(rf"{label}: {_NUMBER}")
    for name, label in {
        "te_metric": "Traffic Engineering Metric",
        "latency": "Average Link Delay",
        "jitter": "Delay Variation",
        "loss": "Link (?:Packet )?Loss",
        "maximum": "Maximum Bandwidth",
        "reservable": "Maximum Reservable Bandwidth",
        "residual": "Residual Bandwidth",
        "available": "Available Bandwidth",
        "utilized": "Utilized Bandwidth",
    }.items()
}
_UNRESERVED = re.compile(rf"\[[0-7]\]: {_NUMBER}")
_GROUPS = re.compile(r"^ +(?:Administrative Group|Resource class/color): (0x[0-9a-f]+)", re.M)


def address_after(label: str, text: str) -> Address | None:
    """The IPv4 address on the line that starts so, or the first of the list under it."""
    pattern = rf"^ +{re.escape(label)}: (?:\d+\n +#0: )?(\d+\.\d+\.\d+\.\d+)"
    if found := re.search(pattern, text, re.M):
        with suppress(ValueError):
            return parse_address(found[1])
    return None


def ends_in(text: str) -> tuple[Address | None, Address | None]:
    local = address_after("Local Interface IP Address(es)", text)
    return local, address_after("Remote Interface IP Address(es)", text)


def values_in(text: str) -> dict[str, Any]:
    """By the names of `Link`'s fields."""
    found = {name: float(it[1]) for name, field in _FIELDS.items() if (it := field.search(text))}
    values: dict[str, Any] = {
        name: int(found[name]) for name in ("te_metric", "latency") if name in found
    }
    if found.get("jitter"):  # 0 means unmeasured (RFC 7471 4.3)
        values["jitter"] = int(found["jitter"])
    if "loss" in found and not 0 < found["loss"] < _MISENCODED_LOSS:
        values["loss"] = found["loss"]
    if groups := _GROUPS.search(text):
        values["groups"] = int(groups[1], 16)
    stated = [found[it] for it in ("reservable", "maximum") if it in found and _is_set(found[it])]
    return values | (_bandwidths(stated[0], found, text) if stated else {})


def _bandwidths(octets: float, found: dict[str, float], text: str) -> dict[str, Any]:
    values: dict[str, Any] = {"bandwidth": round(8 * octets)}
    unreserved = list(map(float, _UNRESERVED.findall(text)))
    if len(unreserved) == 8 and any(map(_is_set, unreserved)):
        values["unreserved"] = tuple(
            round(8 * (it if _is_set(it) else octets)) for it in unreserved
        )
    if octets and "utilized" in found:
        values["utilization"] = _share(found["utilized"], octets)
        if "residual" in found and "available" in found:  # RFC 8233 3.2.2
            not_by_lsps = found["residual"] - found["available"]
            values["reserved_utilization"] = _share(found["utilized"] - not_by_lsps, octets)
    return values


def _is_set(octets: float) -> bool:
    return not math.isclose(octets, UNSET_BANDWIDTH, rel_tol=2e-6)  # six digits are printed


def _share(part: float, whole: float) -> float:
    return round(min(max(100 * part / whole, 0.0), 100.0), 3)
