"""A tunnel as the objects of a state report, and a server's orders as a tunnel's configuration."""

from collections.abc import Sequence

from msgspec.structs import replace

from rsvpd.address import format_address, is_ipv6
from rsvpd.computation.pcep.attributes import (
    Rules,
    read_goal,
    read_hops,
    write_course,
    write_goal,
    write_hops,
    write_totals,
)
from rsvpd.config.tunnel import HopConfig, TunnelConfig
from rsvpd.metrics import ADDITIVE, Metric
from rsvpd.paths.request import PathRequest
from rsvpd.route import Hop
from rsvpd.signaling.headend.tunnel import Tunnel
from rsvpd.signaling.state import Node
from rsvpd.wire.pcep.dialects import Dialect
from rsvpd.wire.pcep.objects import Bandwidth, Ero, Lspa, LspIdentifiers, Rro, Tlv, tlv
from rsvpd.wire.rsvp import errors
from rsvpd.wire.rsvp.nodes import node_of
from rsvpd.wire.rsvp.objects import LOWEST_PRIORITY, ErrorSpec, split_route

UNKNOWN_REASON, UNACCEPTABLE, _PREEMPTED, _SIGNALING = 1, 4, 7, 8  # RFC 8231 7.3.3


def identifiers_of(node: Node, tunnel: Tunnel) -> LspIdentifiers:
    if tunnel.active and (lsp := tunnel.active.lsp):
        session = lsp.key.session
        return LspIdentifiers(
            lsp.key.sender, lsp.key.lsp_id, session.tunnel_id, session.destination
        )
    to = node.ted.directory.find(tunnel.config.to, tunnel.config.is_ipv6) or 0
    sender = node.address_like(to)
    return LspIdentifiers(
        sender, 0, tunnel.tunnel_id, to if is_ipv6(sender) == is_ipv6(to) and not to >> 129 else 0
    )


def error_tlvs(tunnel: Tunnel) -> bytes:
    fault = tunnel.trouble and tunnel.trouble.fault
    if not (fault and fault.error):
        return tlv(Tlv.LSP_ERROR_CODE, UNKNOWN_REASON) if fault else b""
    code = tlv(Tlv.LSP_ERROR_CODE, _PREEMPTED if fault.error == errors.PREEMPTED else _SIGNALING)
    return code + tlv(Tlv.RSVP_ERROR_SPEC, ErrorSpec(fault.node, 0, *fault.error).encode())


def write_state(node: Node, tunnel: Tunnel, dialect: Dialect) -> list[bytes]:
    """The ERO, what the LSP has and recorded, the RRO, and what is asked (RFC 8231 6.1)."""
    active = tunnel.active
    config = active.config if active else tunnel.config
    objects = [Ero().encode()]
    if active and active.lsp and active.route:
        nodes = map(node_of, split_route(active.route.hops))
        first = (Hop(it.address, host_bits=it.host_bits) for it in nodes if it)
        objects = [Ero(tail=write_hops((*first, *active.hops))).encode()]
        audit = active.audit(node)
        if audit.trace.whole:
            totals = {metric: audit.total(metric) for metric in ADDITIVE}
            whole = {
                m: it.value for m, it in totals.items() if it.value is not None and not it.partial
            }
            objects.append(Bandwidth(active.bandwidth / 8, object_type=Bandwidth.EXISTING).encode())
            objects += write_totals(whole, dialect)
            recorded = (Hop(hop.address) for hop in audit.trace.hops[1:] if hop.address)
            objects.append(Rro(tail=write_hops(recorded)).encode())
    written = tunnel.written.path if tunnel.written else ()
    via = (
        Hop(address, hop.loose) for hop in written if (address := node.ted.directory.find(hop.hop))
    )
    exclude = active.lsp.options.exclusions if active and active.lsp else ()
    request = replace(_request_of(config), via=tuple(via), exclude=exclude)
    try:
        return objects + write_goal(request, dialect, hold=config.hold) + write_course(request)
    except ValueError:  # the dialect has no word for something
        plain = replace(request, objectives=(Metric.TE,), bounds=())
        return objects + write_goal(plain, dialect, hold=config.hold)


def ordered(
    base: TunnelConfig, ero: Ero, objects: Sequence[bytes], dialect: Dialect
) -> TunnelConfig:
    """`base` with a server's path and attributes. Raises `Rejection`, or ValueError."""
    request, lspa = read_goal(objects, _request_of(base), Rules(dialect)), Lspa.first_in(objects)
    hops = read_hops(ero)
    path = [HopConfig(hop=format_address(hop.address), loose=hop.loose) for hop in hops]
    if hops and path[-1].hop != base.to and not any(hop.loose for hop in hops):
        path.append(HopConfig(hop=base.to))
    return replace(
        base,
        path=tuple(path),
        server=(),
        delegate=False,
        bandwidth=request.bandwidth,
        objective=() if request.objectives == (Metric.TE,) else request.objectives,
        bounds=tuple(replace(bound, best_effort=False) for bound in request.bounds),
        affinities=request.affinities,
        setup_priority=request.priority,
        hold_priority=min(lspa.hold_priority, request.priority, LOWEST_PRIORITY)
        if lspa
        else base.hold_priority,
    ).checked()


def _request_of(config: TunnelConfig) -> PathRequest:
    return PathRequest(
        0,
        0,
        config.objective or (Metric.TE,),
        config.bounds,
        config.bandwidth,
        config.setup_priority,
        config.affinities,
    )
