"""A server's order as a tunnel's settings. What cannot be carried out in full is refused."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

from msgspec.structs import replace

from rsvpd.address import Address, Prefix, format_address, pack_address
from rsvpd.computation.pcep.attributes import Rules, read_course, read_goal
from rsvpd.computation.pcep.reports import request_of
from rsvpd.config.tunnel import HopConfig, TunnelConfig
from rsvpd.metrics import Metric
from rsvpd.paths.together import passes
from rsvpd.paths.topology import Directory
from rsvpd.route import Exclusion, Hop
from rsvpd.signaling.state import Node
from rsvpd.wire.pcep import errors
from rsvpd.wire.pcep.dialects import Dialect
from rsvpd.wire.pcep.errors import Rejection
from rsvpd.wire.pcep.objects import Bandwidth, EndPoints, Lsp, Lspa, Tlv

_LONGEST_NAME = 200


def ordered(
    base: TunnelConfig,
    path: Sequence[Hop],
    objects: Sequence[bytes],
    dialect: Dialect,
    directory: Directory,
) -> TunnelConfig:
    """`base`, with the attributes and any path. Raises `Rejection`, or ValueError."""
    request, lspa = read_goal(objects, request_of(base), Rules(dialect)), Lspa.first_in(objects)
    request = read_course(objects, request)
    if any(math.isnan(it.rate) for it in Bandwidth.all_in(objects)):
        raise ValueError("its bandwidth is not a number")
    if request.layer_bounds:
        raise ValueError("a bound for a lower layer cannot be signalled")
    end = directory.find(base.to, base.is_ipv6) or 0
    hops = _through(path, request.via, end, directory)
    config = replace(
        base,
        bandwidth=request.bandwidth,
        min_bandwidth=None,
        objective=() if request.objectives == (Metric.TE,) else request.objectives,
        bounds=request.bounds,
        affinities=request.affinities,
        setup_priority=request.priority,
        hold_priority=base.hold_priority,
        protect="link" if request.protected and base.protect == "none" else base.protect,
        **_excluding(base, request.exclude),
    )
    if lspa and (request.priority, lspa.hold_priority) != (base.setup_priority, base.hold):
        config = replace(config, hold_priority=min(lspa.hold_priority, request.priority))
    if not hops:
        return config
    steps = [HopConfig(hop=format_address(hop.address), loose=hop.loose) for hop in hops]
    if hops[-1].address != end and not any(hop.loose for hop in hops):
        steps.append(HopConfig(hop=base.to))
    return replace(config, path=tuple(steps), server=(), delegate=False, disjoint=None)


def _through(
    path: Sequence[Hop], via: Sequence[Hop], end: Address, directory: Directory
) -> Sequence[Hop]:
    """An IRO fills in an ERO that leaves the way open. Any other ERO must pass its hops."""
    if via and all(hop.loose and hop.address == end for hop in path):
        return [replace(hop, loose=True) for hop in via]
    if not passes(directory, (hop.address for hop in path), via):
        raise ValueError("its ERO does not pass the hops of its IRO")
    return path


def _excluding(base: TunnelConfig, exclusions: Iterable[Exclusion]) -> dict[str, Any]:
    """Those that are only desired are the server's to weigh, as it chooses the path."""
    keys = {"node": "exclude", "link": "exclude_link", "srlg": "exclude_srlg", "as": "exclude_as"}
    values = {key: dict.fromkeys(getattr(base, key)) for key in keys.values()}
    for it in exclusions:
        what, by_address = it.what, it.kind in ("node", "link")
        if it.desired:
            continue
        if isinstance(what, Prefix) and (what.host_bits or not by_address):
            raise ValueError(f"a tunnel cannot exclude {it}")
        values[keys[it.kind]][
            format_address(what.address) if isinstance(what, Prefix) else what
        ] = None
    return {key: tuple(it) for key, it in values.items()}


def read_name(lsp: Lsp) -> str:
    """Raises `Rejection`, or ValueError."""
    if not (name := lsp.tlv(Tlv.SYMBOLIC_NAME)):
        raise Rejection(errors.NO_NAME)
    text = name.decode(errors="surrogateescape")
    if not text.isprintable() or len(name) > _LONGEST_NAME:
        raise ValueError(f"its name is not up to {_LONGEST_NAME} printable characters")
    return text


def read_end(node: Node, path: Sequence[Hop], objects: Sequence[bytes]) -> Address:
    """Raises ValueError."""
    ends = EndPoints.first_in(objects)
    source, to = ends.addresses[:2] if ends else (0, path[-1].address if path else 0)
    unspecified = not any(pack_address(source))
    if not to or to in node.addresses or not (unspecified or source in node.addresses):
        raise ValueError("it does not go from this router to another")
    return to
