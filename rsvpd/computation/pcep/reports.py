"""One of a tunnel's paths as the objects of a state report (RFC 8231 6.1)."""

from collections.abc import Iterable
from contextlib import suppress

from msgspec.structs import replace

from rsvpd.address import Address, Prefix, ip_of, is_ipv6
from rsvpd.computation.pcep.attributes import (
    sayable,
    write_attributes,
    write_course,
    write_hops,
    write_totals,
)
from rsvpd.config.tunnel import Hops, TunnelConfig
from rsvpd.metrics import ADDITIVE, Metric
from rsvpd.paths.request import PathRequest
from rsvpd.paths.topology import LinkId
from rsvpd.route import Exclusion, Hop
from rsvpd.signaling.headend.tunnel import Trouble, Tunnel, TunnelLsp
from rsvpd.signaling.state import Node
from rsvpd.wire.pcep.dialects import Dialect
from rsvpd.wire.pcep.objects import Bandwidth, Ero, LspIdentifiers, Rro, Tlv, tlv
from rsvpd.wire.rsvp.errors import PREEMPTED
from rsvpd.wire.rsvp.nodes import encode_node, node_of
from rsvpd.wire.rsvp.objects import ErrorSpec, split_route
from rsvpd.wire.rsvp.record_route import PROTECTION_IN_USE

_UNKNOWN_REASON, _PREEMPTED, _SIGNALING = 1, 7, 8  # RFC 8231 7.3.3


def identifiers_of(node: Node, tunnel: Tunnel, lsp: TunnelLsp | None) -> LspIdentifiers:
    if lsp and lsp.lsp:
        key = lsp.lsp.key
        return LspIdentifiers(
            key.sender, key.lsp_id, key.session.tunnel_id, key.session.destination
        )
    to = node.ted.directory.find(tunnel.config.to, tunnel.config.is_ipv6) or 0
    sender = node.address_like(to)
    return LspIdentifiers(
        sender, 0, tunnel.tunnel_id, to if is_ipv6(sender) == is_ipv6(to) and not to >> 129 else 0
    )


def error_tlvs(trouble: Trouble | None) -> bytes:
    fault = trouble and trouble.fault
    if not (fault and fault.error):
        return tlv(Tlv.LSP_ERROR_CODE, _UNKNOWN_REASON) if fault else b""
    code = tlv(Tlv.LSP_ERROR_CODE, _PREEMPTED if fault.error == PREEMPTED else _SIGNALING)
    return code + tlv(Tlv.RSVP_ERROR_SPEC, ErrorSpec(ip_of(fault.node), 0, *fault.error).encode())


def write_actual(node: Node, lsp: TunnelLsp | None, dialect: Dialect) -> list[bytes]:
    """The ERO, what the LSP has and recorded, and the RRO."""
    if not (lsp and lsp.lsp and lsp.route):
        return [Ero().encode()]
    objects = [Ero(tail=write_hops(hops_of(lsp))).encode()]
    audit = lsp.audit(node)
    if audit.trace.whole:
        totals = {metric: audit.total(metric) for metric in ADDITIVE if not dialect.narrow}
        whole = {m: it.value for m, it in totals.items() if it.value is not None and not it.partial}
        objects.append(Bandwidth(lsp.bandwidth / 8, object_type=Bandwidth.EXISTING).encode())
        objects += write_totals(whole, dialect)
        recorded = (
            encode_node(Prefix.host(hop.address), flags=hop.flags & PROTECTION_IN_USE)
            for hop in audit.trace.hops[1:]
            if hop.address
        )
        objects.append(Rro(tail=b"".join(recorded)).encode())
    return objects


def hops_of(lsp: TunnelLsp) -> list[Hop]:
    nodes = map(node_of, split_route(lsp.route.hops if lsp.route else b""))
    return [*(Hop(it.address, host_bits=it.host_bits) for it in nodes if it), *lsp.hops]


def hops_in(node: Node, path: Hops, ipv6: bool = False) -> tuple[Hop, ...]:
    find = node.ted.directory.find
    return tuple(Hop(address, hop.loose) for hop in path if (address := find(hop.hop, ipv6)))


def write_intended(
    node: Node, config: TunnelConfig, via: Hops, failed: Iterable[LinkId], dialect: Dialect
) -> list[bytes]:
    """What is asked, as far as the dialect can say it. Links that `failed` are best avoided."""
    exclude: tuple[Exclusion, ...] = ()
    with suppress(ValueError):  # the tunnel is down for that, and says so
        exclude = config.exclusions(node.ted.source)
    exclude += tuple(Exclusion("link", Prefix.host(far), True) for _, far in sorted(failed))
    request = replace(
        sayable(request_of(config), dialect),
        via=hops_in(node, via, config.is_ipv6),
        exclude=() if dialect.narrow else exclude,
    )
    return write_attributes(request, dialect, config.hold) + write_course(request)


def request_of(config: TunnelConfig, source: Address = 0, to: Address = 0) -> PathRequest:
    goal = config.objective or (Metric.TE,), config.bounds, config.bandwidth, config.setup_priority
    return PathRequest(source, to, *goal, config.affinities, protected=config.protect != "none")
