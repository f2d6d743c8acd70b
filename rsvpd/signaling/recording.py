"""Metric recording (draft-ietf-ccamp-te-metric-recording): what to record, and what it adds up to.

In Path and Resv alike a router records its link toward the egress, and the egress records 0.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise, takewhile

from msgspec import Struct

from rsvpd.address import Address
from rsvpd.config.router import Policy
from rsvpd.metrics import Metric, Recorded
from rsvpd.paths.topology import Directory
from rsvpd.signaling.interface import Interface
from rsvpd.signaling.lsp import Lsp, Offer
from rsvpd.signaling.node import Node
from rsvpd.wire.codepoints import CodePoints
from rsvpd.wire.rsvp.errors import Code, Error, Refusal
from rsvpd.wire.rsvp.grammar import Path
from rsvpd.wire.rsvp.objects import LspAttributes, SessionAttribute
from rsvpd.wire.rsvp.record_route import (
    MAX_DELAY,
    NODE_ID,
    NODE_PROTECTION,
    PROTECTION_AVAILABLE,
    PROTECTION_IN_USE,
    RecordedHop,
    Sample,
    read_hops,
)


def asked_of(path: Path, codes: CodePoints) -> tuple[Recorded, ...]:
    """The metrics that a Path asks for, in either of its attribute objects."""
    if path.attributes is None and path.required_attributes is None:
        return ()
    return _flagged(path.attributes, path.required_attributes, codes)


@lru_cache(maxsize=64)
def _flagged(
    desired: LspAttributes | None, required: LspAttributes | None, codes: CodePoints
) -> tuple[Recorded, ...]:
    flags = [flag for it in (desired, required) if it for flag in it.flags]
    return tuple(metric for metric in Recorded if codes.flag(metric) in flags)


def agree_to_record(path: Path, policy: Policy, codes: CodePoints) -> tuple[Recorded, ...]:
    """What this router will record. It refuses a requirement that it cannot or may not meet."""
    if required := path.required_attributes:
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
    asked, denied = asked_of(path, codes), policy.deny_recording
    return tuple(metric for metric in asked if metric not in denied) if denied else asked


def cost_metric(policy: Policy) -> Metric:
    return Metric.IGP if policy.cost == "igp" else Metric.TE


def recorded_as(metric: Metric, policy: Policy) -> Recorded | None:
    if metric is cost_metric(policy):
        return Recorded.COST
    return {Metric.LATENCY: Recorded.LATENCY, Metric.JITTER: Recorded.JITTER}.get(metric)


def own_hop(lsp: Lsp, address: Address, label: int | None = None) -> RecordedHop:
    """What this router pushes on an RRO. An unknown value is left out."""
    offer, route = lsp.offer, lsp.route
    hop = RecordedHop(address, _samples(offer, route.interface if route else None), label)
    if offer.path.bidirectional:
        hop.upstream = _samples(offer, offer.interface)
    if lsp.backup:
        in_use = bool(route and route.sender)
        hop.flags = (
            PROTECTION_AVAILABLE
            | PROTECTION_IN_USE * in_use
            | NODE_PROTECTION * lsp.backup.round_node
        )
    return hop


def _samples(offer: Offer, interface: Interface | None) -> dict[Recorded, Sample]:
    if interface is None or not offer.recording:
        return dict.fromkeys(offer.recording, Sample(0))
    link, gauges = interface.link, interface.gauges
    samples: dict[Recorded, Sample] = {}
    for metric in offer.recording:
        if metric is Recorded.COST:
            igp = cost_metric(offer.policy) is Metric.IGP
            samples[metric] = Sample(link.igp_metric if igp else link.te_metric)
        elif metric is Recorded.LATENCY and link.latency is not None:
            samples[metric] = Sample(link.latency, gauges[Metric.LATENCY].anomalous)
        elif metric is Recorded.JITTER and link.jitter is not None:
            samples[metric] = Sample(max(link.jitter, 1), gauges[Metric.JITTER].anomalous)
    return samples


def push_own_hop(
    node: Node,
    lsp: Lsp,
    way_out: Interface,
    address: Address,
    recorded: tuple[bytes, ...],
    *,
    in_resv: bool = False,
) -> tuple[bytes, ...]:
    """The RRO of a message that leaves by an interface. A domain's edge hides its inner hops."""
    with_label = in_resv and lsp.path.attribute.flags & SessionAttribute.LABEL_RECORDING
    own = own_hop(lsp, address, lsp.forward.label if with_label else None)
    own.flags *= in_resv
    if domain := way_out.config.hide_hops:
        within = node.ted.directory.within
        hops = _by_router(read_hops(recorded, node.codes), node.ted.directory)
        inner = list(
            takewhile(lambda hop: any(within(hop.address or 0, it) for it in domain), hops)
        )
        own.metrics = _summed([hop.metrics for hop in (own, *inner)])
        own.upstream = _summed([hop.upstream for hop in (own, *inner)])
        recorded = recorded[hops[len(inner)].start :] if len(inner) < len(hops) else ()
    return own.encode(node.codes, bool(lsp.path.label_request.generalized)) + recorded


def _summed(hops: Sequence[dict[Recorded, Sample]]) -> dict[Recorded, Sample]:
    return {
        metric: Sample(
            min(sum(it[metric].value for it in hops), 2**32 - 1),
            any(it[metric].anomalous for it in hops),
        )
        for metric in hops[0]
        if all(metric in it for it in hops)
    }


class Total(Struct, frozen=True):
    value: float | None  # None if no hop gave one
    partial: bool  # some hop is missing
    at_least: bool = False  # some hop's value was at the most that can be recorded
    anomalous: bool = False


class Trace(Struct, frozen=True):
    """The routers of an LSP in its own direction, as far as they were recorded."""

    hops: list[RecordedHop]
    whole: bool  # False if the RRO was lost on the way

    def total(self, metric: Recorded, start: int = 0, end: int | None = None) -> Total:
        """The sum over the links that leave `hops[start:end]`."""
        hops = self.hops[start:end]
        samples = [hop.metrics[metric] for hop in hops if self._gives(hop, metric)]
        partial = len(samples) < len(hops) or any(metric in hop.damaged for hop in hops)
        if not self.whole or (hops and not samples):
            return Total(None, True)
        return Total(
            sum(sample.value for sample in samples),
            partial,
            metric is not Recorded.COST and any(s.value >= MAX_DELAY for s in samples),
            any(sample.anomalous for sample in samples),
        )

    def back(self) -> "Trace":
        """The other direction of a bidirectional LSP."""
        return Trace(
            [
                RecordedHop(hop.address, hop.upstream, damaged=hop.damaged)
                for hop in reversed(self.hops)
            ],
            self.whole,
        )

    def _gives(self, hop: RecordedHop, metric: Recorded) -> bool:
        """A variation of 0 means unmeasured, except from the egress, which has no link."""
        sample = hop.metrics.get(metric)
        if sample is None:
            return False
        return bool(sample.value) or metric is not Recorded.JITTER or hop is self.hops[-1]


def downstream_trace(node: Node, lsp: Lsp) -> Trace:
    """From this router to the egress, by the Resv's RRO."""
    recorded = lsp.reservation.record_route if lsp.reservation else None
    hops = _by_router(read_hops(recorded or (), node.codes), node.ted.directory)
    return Trace([own_hop(lsp, node.router_id), *hops], bool(hops))


def upstream_trace(node: Node, lsp: Lsp) -> Trace:
    """From the ingress to this router, by the Path's RRO."""
    hops = _by_router(read_hops(lsp.path.record_route or (), node.codes), node.ted.directory)
    return Trace([*reversed(hops), own_hop(lsp, node.router_id)], bool(hops))


def _by_router(hops: Sequence[RecordedHop], directory: Directory) -> list[RecordedHop]:
    """Vendors push several addresses for one router, such as its node ID and then a link's."""
    routers = list(hops[:1])
    for before, hop in pairwise(hops):
        same = None not in (before.address, hop.address) and (
            directory.router(before.address or 0) == directory.router(hop.address or 0)
        )
        paired = before.flags & NODE_ID and not hop.flags & NODE_ID and before.label == hop.label
        if same or (paired and not (before.metrics and hop.metrics)):
            router = routers[-1]
            router.metrics = hop.metrics | router.metrics
            router.upstream = hop.upstream | router.upstream
            router.flags |= hop.flags
            router.damaged += hop.damaged
            router.label = hop.label if router.label is None else router.label
        else:
            routers.append(hop)
    return routers
