"""An interface's `link-params` in zebra: what they are, what they should be, and the way there."""

import re
from collections.abc import Mapping
from typing import TypeAlias

from rsvpd.plugin import Advertisement, Metric
from rsvpd_frr.attributes import UNSET_BANDWIDTH

Params: TypeAlias = dict[str, str]  # each command, and its argument as zebra prints it

# ospfd may flood after the first command and then wait 5 s, so the most telling come first.
_DELAYS = {"delay": Metric.LATENCY, "delay-variation": Metric.JITTER}
_UNRESERVED = [f"unrsv-bw {priority}" for priority in reversed(range(8))]
_ALWAYS_SET = [*_UNRESERVED, "max-rsv-bw", "max-bw"]
_LOADS = ["use-bw", "res-bw", "ava-bw"]
KEYS = [*_DELAYS, *_ALWAYS_SET, *_LOADS]

_UNSET = f"{UNSET_BANDWIDTH:g}"
_LONGEST_DELAY = 2**24 - 1
_JUST_UNDER = 0.99999  # to six digits: ospfd may flood a passing value, and keep to it for 5 s
_INTERFACE = re.compile(r"^interface (\S+)\n((?: .*\n)*)", re.M)
_PARAM = re.compile(rf"^  ({'|'.join(KEYS)}) (\d.*)", re.M)


def parse(running_config: str) -> dict[str, Params]:
    """By interface, for those that have any."""
    return {
        name: {key: value for key, value in _PARAM.findall(body) if value != _UNSET}
        for name, body in _INTERFACE.findall(running_config)
        if " link-params\n" in body
    }


def stated_by(link: Advertisement, written: Mapping[str, str]) -> Params:
    """What rsvpd has to say, given what the operator has `written`. FRR would garble a loss."""
    params = {
        key: str(min(round(link.values[metric]), _LONGEST_DELAY))
        for key, metric in _DELAYS.items()
        if metric in link.values
    }
    octets: dict[str, float] = {}
    if link.bandwidth is not None:
        reservable = octets["max-rsv-bw"] = link.bandwidth / 8
    elif bandwidth := written.get("max-rsv-bw") or written.get("max-bw"):
        reservable = float(bandwidth)
    else:
        return params
    octets["max-bw"] = max(reservable, float(written.get("max-bw", 0)))
    octets |= dict.fromkeys(_UNRESERVED, reservable)  # until the daemon has heard of the link
    if link.unreserved:
        for key, unreserved in zip(_UNRESERVED, reversed(link.unreserved), strict=True):
            octets[key] = min(unreserved / 8, reservable)
        octets["res-bw"] = octets[_UNRESERVED[0]]
    if Metric.UTILIZATION in link.values:
        octets["use-bw"] = reservable * link.values[Metric.UTILIZATION] / 100
        if link.unreserved and Metric.RESERVED_UTILIZATION in link.values:
            by_lsps = reservable * link.values[Metric.RESERVED_UTILIZATION] / 100
            octets["ava-bw"] = max(octets["res-bw"] - max(octets["use-bw"] - by_lsps, 0), 0)
    return params | {key: f"{round(value):g}" for key, value in octets.items()}


def commands(held: Params, wanted: Params) -> list[str]:
    """In an order that zebra accepts: it takes a `max-bw` only if that is above all the rest."""
    held, lines = dict(held), []
    old, new = (float(_argument(it, "max-bw")) for it in (held, wanted))
    if new < old:
        # A value that was removed still counts, so each of the loads is set.
        for key in *_ALWAYS_SET[:-1], *_LOADS:
            if float(_argument(held, key)) >= new or (key in _LOADS and key not in held):
                held[key] = f"{new * _JUST_UNDER:g}" if key in _ALWAYS_SET else "0"
                lines.append(f"{key} {held[key]}")
    if new != old and new:
        lines.append(f"max-bw {_argument(wanted, 'max-bw')}")
    for key in KEYS:
        if key != "max-bw" and held.get(key) != wanted.get(key):
            if key == "delay" and " min " in held.get(key, "") and key in wanted:
                lines.append("no delay")  # or a delay outside the old range is refused
            removed = key not in wanted and key not in _ALWAYS_SET
            lines.append(f"no {key}" if removed else f"{key} {_argument(wanted, key)}")
    return lines


def _argument(params: Params, key: str) -> str:
    return params.get(key, str(UNSET_BANDWIDTH))
