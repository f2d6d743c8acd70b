"""The Path that a tunnel's settings make, before this router, like any other, adds its own hop."""

from rsvpd.address import Address, is_ipv6
from rsvpd.metrics import NO_AFFINITIES
from rsvpd.signaling.headend.tunnel import TunnelLsp
from rsvpd.signaling.lsr.egress import link_end_object
from rsvpd.signaling.lsr.recording import agree_to_record
from rsvpd.signaling.state import Node, PathState
from rsvpd.units import MILLISECOND
from rsvpd.wire.rsvp import objects
from rsvpd.wire.rsvp.exclude_route import encode_exclusion
from rsvpd.wire.rsvp.explicit_route import encode_hops
from rsvpd.wire.rsvp.intserv import Adspec, SenderTspec
from rsvpd.wire.rsvp.objects import AdminStatus, LabelRequest, Object, SessionAttribute
from rsvpd.wire.rsvp.path import Path

_ANY_SIZE = 2**31 - 1
_PROTECTION = {
    "none": 0,
    "link": SessionAttribute.LOCAL_PROTECTION,
    "node": SessionAttribute.LOCAL_PROTECTION | SessionAttribute.NODE_PROTECTION,
}


def sender_path(node: Node, lsp: TunnelLsp, destination: Address, flags: int = 0) -> Path:
    """By the terms that the LSP has as `signalled`. Raises ValueError for what is unknown here."""
    sender, config, terms = node.address_like(destination), lsp.config, lsp.signalled
    if is_ipv6(sender) != is_ipv6(destination):
        raise ValueError("this router has no IPv6 address")
    flags |= SessionAttribute.LABEL_RECORDING * terms.record_route | _PROTECTION[config.protect]
    flags |= SessionAttribute.SE_STYLE * (config.style == "se")
    flags |= SessionAttribute.BANDWIDTH_PROTECTION * config.protect_bandwidth
    flags |= SessionAttribute.SOFT_PREEMPTION * config.soft_preemption
    session = objects.Session(destination, 0, lsp.tunnel_id, sender)
    generalized = (LabelRequest.PACKET, LabelRequest.PACKET) if config.bidirectional else None
    masks = None if config.affinities == NO_AFFINITIES else config.affinities
    heading: list[Object] = [
        session,
        objects.RsvpHop(node.router_id, 0),
        objects.TimeValues(node.config.refresh_interval // MILLISECOND),
        LabelRequest(objects.IPV6_L3PID if is_ipv6(sender) else objects.IPV4_L3PID, generalized),
        SessionAttribute(
            config.setup_priority, config.hold, flags, lsp.tunnel.name.encode(), masks
        ),
    ]
    desired = [node.codes.flag(m) for m in terms.recorded if m not in config.require_record]
    if desired := desired + [objects.LspAttributes.END_TO_END] * terms.end_to_end:
        heading.append(objects.LspAttributes.of_flags(desired))
    if required := [node.codes.flag(metric) for metric in config.require_record]:
        heading.append(objects.LspRequiredAttributes.of_flags(required))
    if exclusions := config.exclusions(node.ted.source) + lsp.apart + lsp.avoided:
        heading.append(objects.ExcludeRoute(tuple(map(encode_exclusion, exclusions))))
    if terms.locked_out:
        heading.append(AdminStatus(AdminStatus.REFLECT | AdminStatus.LOCKOUT))
    descriptor: list[Object] = [
        objects.SenderTemplate(sender, lsp.lsp_id),
        SenderTspec(lsp.bandwidth / 8, max_packet=_ANY_SIZE),
        Adspec.EMPTY,
        *[objects.RecordRoute(())] * terms.record_route,
        *[objects.UpstreamLabel(objects.IMPLICIT_NULL)] * config.bidirectional,
    ]
    first, last = (b"".join([it.encode() for it in part]) for part in (heading, descriptor))
    return Path.read(first + (link_end_object(node, session) if config.te_link else b"") + last)


def sender_state(node: Node, lsp: TunnelLsp, path: Path) -> PathState:
    """Raises `Refusal`."""
    policy, beyond = node.config.policy, b"".join(encode_hops(lsp.hops, node.codes))
    recording = agree_to_record(path.options, policy, node.codes)
    return PathState(path, None, None, b"", 0, policy, recording, beyond=beyond)
