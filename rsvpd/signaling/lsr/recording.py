"""What this router adds to an RRO (RFC 3209 4.4, draft-ietf-ccamp-te-metric-recording).

In Path and Resv alike a router records its link toward the egress, and the egress records 0.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import groupby, takewhile

from rsvpd.address import Address
from rsvpd.config.router import Policy
from rsvpd.metrics import Metric, Recorded
from rsvpd.signaling.lsr.trace import Trace, routers_in
from rsvpd.signaling.state import Interface, Lsp, Node
from rsvpd.wire.codepoints import CodePoints
from rsvpd.wire.rsvp.errors import Code, Error, Refusal
from rsvpd.wire.rsvp.explicit_route import read_route
from rsvpd.wire.rsvp.objects import LspAttributes
from rsvpd.wire.rsvp.path import PathOptions
from rsvpd.wire.rsvp.record_route import (
    BANDWIDTH_PROTECTION,
    NODE_PROTECTION,
    PROTECTION_AVAILABLE,
    PROTECTION_IN_USE,
    RecordedHop,
    Sample,
    Samples,
    encode_hop,
)

_NO_LINK = Sample(0)


@lru_cache(maxsize=64)
def asked_of(
    desired: LspAttributes | None, required: LspAttributes | None, codes: CodePoints
) -> tuple[Recorded, ...]:
    """The metrics that a Path asks for, in either of its attribute objects."""
    flags = [flag for it in (desired, required) if it for flag in it.flags]
    return tuple(metric for metric in Recorded if codes.flag(metric) in flags)


def agree_to_record(
    options: PathOptions, policy: Policy, codes: CodePoints
) -> tuple[Recorded, ...]:
    """What this router will record. It refuses a requirement that it cannot or may not meet."""
    if required := options.required_attributes:
        for kind, _ in required.tlvs:
            if kind != required.FLAGS_TLV:  # RFC 5420 5.2
                error = Error(Code.UNKNOWN_ATTRIBUTES_TLV, kind)
                raise Refusal(error, f"the required attribute TLV {kind} is unknown")
        metrics = {codes.flag(metric): metric for metric in Recorded}
        for flag in required.flags:
            if flag not in metrics:
                error = Error(Code.UNKNOWN_ATTRIBUTES_BIT, min(flag, 0xFFFF))
                raise Refusal(error, f"the required attribute flag {flag} is unknown")
            if metrics[flag] in policy.deny_recording:
                error = codes.recording_rejected(metrics[flag])
                raise Refusal(error, f"policy denies the recording of {metrics[flag]}")
    asked, denied = asked_of(options.attributes, required, codes), policy.deny_recording
    return tuple(metric for metric in asked if metric not in denied) if denied else asked


def recorded_as(metric: Metric, policy: Policy) -> Recorded | None:
    if metric is (Metric.IGP if policy.cost == "igp" else Metric.TE):
        return Recorded.COST
    return {Metric.LATENCY: Recorded.LATENCY, Metric.JITTER: Recorded.JITTER}.get(metric)


def push_own_hop(
    node: Node,
    lsp: Lsp,
    way_out: Interface,
    address: Address,
    recorded: bytes,
    flags: int = 0,
    label: bytes = b"",
) -> bytes:
    """The subobjects of an RRO that leaves by an interface."""
    samples = _samples(lsp) if lsp.path_state.recording else ()
    if way_out.config.hide_hops:
        samples, recorded = _hide_domain(node, way_out, samples, recorded)
    return encode_hop(address, flags, samples, node.codes) + label + recorded


def protection_flags(lsp: Lsp) -> int:
    """RFC 4090 4.4."""
    if lsp.backup is None:
        return 0
    in_use, round_node = lsp.on_bypass, lsp.backup.round_node
    flags = PROTECTION_AVAILABLE | BANDWIDTH_PROTECTION * lsp.backup.guaranteed
    return flags | PROTECTION_IN_USE * in_use | NODE_PROTECTION * round_node


def downstream_trace(node: Node, lsp: Lsp) -> Trace:
    """From this router to the egress, by the Resv's RRO."""
    hops = routers_in(node, (lsp.reservation and lsp.reservation.record_route) or b"")
    return Trace([_own_hop(node, lsp), *hops], bool(hops))


def expected_hops(node: Node, lsp: Lsp) -> list[RecordedHop]:
    """As `downstream_trace`; or, where another make has dropped the RRO, the hops of our ERO."""
    trace = downstream_trace(node, lsp)
    if trace.whole or not lsp.route:
        return trace.hops
    later = read_route([lsp.path_state.beyond], node.codes)
    named = [
        *(link.remote for link in lsp.route.segment.links),
        *(hop.address for hop in later if not hop.host_bits),
        lsp.key.session.destination,
    ]
    routers = groupby(named, node.ted.directory.router)
    return [*trace.hops, *(RecordedHop(next(addresses), {}) for _, addresses in routers)]


def upstream_trace(node: Node, lsp: Lsp) -> Trace:
    """From the ingress to this router, by the Path's RRO."""
    hops = routers_in(node, lsp.path.record_route)
    return Trace([*reversed(hops), _own_hop(node, lsp)], bool(hops))


def _own_hop(node: Node, lsp: Lsp) -> RecordedHop:
    samples = _samples(lsp)
    return RecordedHop(
        node.router_id,
        {metric: down for metric, down, _ in samples if down},
        flags=protection_flags(lsp),
        upstream={metric: up for metric, _, up in samples if up},
    )


def _samples(lsp: Lsp) -> Samples:
    state, both_ways = lsp.path_state, lsp.options.bidirectional
    onward, policy = lsp.route.interface if lsp.route else None, state.policy
    return tuple(
        [
            (
                metric,
                onward.sample(metric, policy) if onward else _NO_LINK,
                (state.interface.sample(metric, policy) if state.interface else _NO_LINK)
                if both_ways
                else None,
            )
            for metric in state.recording
        ]
    )


def _hide_domain(
    node: Node, way_out: Interface, own: Samples, recorded: bytes
) -> tuple[Samples, bytes]:
    """A domain's edge takes out its inner hops, and adds their metrics to its own."""
    within, domain = node.ted.directory.within, way_out.config.hide_hops
    hops = routers_in(node, recorded)
    inner = list(takewhile(lambda hop: any(within(hop.address or 0, it) for it in domain), hops))
    summed = tuple(
        (
            metric,
            _sum([down, *(hop.metrics.get(metric) for hop in inner)]),
            _sum([up, *(hop.upstream.get(metric) for hop in inner)]),
        )
        for metric, down, up in own
    )
    return summed, recorded[hops[len(inner)].start :] if len(inner) < len(hops) else b""


def _sum(samples: Sequence[Sample | None]) -> Sample | None:
    known = list(filter(None, samples))
    total = min(sum(it.value for it in known), 2**32 - 1)
    return Sample(total, any(it.anomalous for it in known)) if len(known) == len(samples) else None
