"""An interface's `link-params` in FRR: what they are, and what rsvpd would have them be."""

import re
from collections.abc import Mapping
from typing import TypeAlias

from rsvpd.plugin import Advertisement, Metric
from rsvpd_frr.release import Release

# Each command and its argument, as FRR prints them. A line that rsvpd never writes is all command.
Params: TypeAlias = dict[str, str]

# ospfd may flood after the first command and then wait 5 s, so the most telling come first.
_DELAYS = {"delay": Metric.LATENCY, "delay-variation": Metric.JITTER}
UNRESERVED = [f"unrsv-bw {priority}" for priority in reversed(range(8))]
ALWAYS_SET = [*UNRESERVED, "max-rsv-bw", "max-bw"]
LOADS = ["use-bw", "res-bw", "ava-bw"]
KEYS = [*_DELAYS, "packet-loss", *ALWAYS_SET, *LOADS]

_LONGEST_DELAY = 2**24 - 1
_HIGHEST_LOSS = 50.331642  # RFC 7471 4.4
_INTERFACE = re.compile(r"^interface (\S+).*\n(?: .*\n)*? link-params\n((?:  .*\n)*)", re.M)
_PARAM = re.compile(rf"({'|'.join(KEYS)}) (\d.*)")


def parse(running_config: str) -> dict[str, Params]:
    """By interface, for those that have `link-params`."""
    return {
        name: dict(_param(line.strip()) for line in body.splitlines() if line != "  enable")
        for name, body in _INTERFACE.findall(running_config)
    }


def _param(line: str) -> tuple[str, str]:
    if not (found := _PARAM.fullmatch(line)):
        return line, ""
    key, argument = found.groups()
    return key, _loss(float(argument)) if key == "packet-loss" else argument


def _loss(percent: float) -> str:
    return f"{min(percent, _HIGHEST_LOSS):.6f}"  # mgmtd takes no exponent here


def barely_changed(held: Params) -> Params:
    """A jitter of 0 means that none is measured (RFC 7471 4.3)."""
    return held | {"delay-variation": str(int(held.get("delay-variation", 1)) ^ 1)}


def stated_by(link: Advertisement, written: Mapping[str, str], release: Release) -> Params:
    """What rsvpd has to say, given what the operator has `written`."""
    params = {
        key: str(min(round(link.values[metric]), _LONGEST_DELAY))
        for key, metric in _DELAYS.items()
        if metric in link.values
    }
    if Metric.LOSS in link.values and release.encodes_loss:
        params["packet-loss"] = _loss(link.values[Metric.LOSS])
    octets = _bandwidths(link, written)
    return params | {key: f"{round(value):g}" for key, value in octets.items()}


def _bandwidths(link: Advertisement, written: Mapping[str, str]) -> dict[str, float]:
    octets: dict[str, float] = {}
    if link.bandwidth is not None:
        reservable = octets["max-rsv-bw"] = link.bandwidth / 8
    elif bandwidth := written.get("max-rsv-bw") or written.get("max-bw"):
        reservable = float(bandwidth)
    else:
        return {}
    # FRR holds every bandwidth to this one.
    octets["max-bw"] = max(reservable, *(float(written.get(it, 0)) for it in ("max-bw", *LOADS)))
    # All is unreserved until the daemon has heard of the link.
    unreserved = [it / 8 for it in link.unreserved or ()] or [reservable] * len(UNRESERVED)
    for key, left in zip(UNRESERVED, reversed(unreserved), strict=True):
        octets[key] = min(left, reservable)
    octets["res-bw"] = octets[UNRESERVED[0]]
    if Metric.UTILIZATION in link.values:
        octets["use-bw"] = reservable * min(link.values[Metric.UTILIZATION] / 100, 1)
        if link.unreserved and Metric.RESERVED_UTILIZATION in link.values:
            by_lsps = reservable * link.values[Metric.RESERVED_UTILIZATION] / 100
            octets["ava-bw"] = max(octets["res-bw"] - max(octets["use-bw"] - by_lsps, 0), 0)
    return octets
