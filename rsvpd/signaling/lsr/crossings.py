"""What becomes of an LSP that we have handed to a border, noted for the next choice of one."""

from rsvpd.address import Address
from rsvpd.metrics import Metric
from rsvpd.signaling.lsr.crankback import failed_link
from rsvpd.signaling.lsr.recording import downstream_trace, recorded_as
from rsvpd.signaling.state.beyond import Crossing
from rsvpd.signaling.state.lsp import Fault, Route
from rsvpd.signaling.state.node import Node
from rsvpd.signaling.state.notices import LspNotice
from rsvpd.units import SECOND
from rsvpd.wire.rsvp import errors
from rsvpd.wire.rsvp.errors import Code

_SILENT_AFTER = 5 * SECOND


def blame_border(node: Node, route: Route, fault: Fault, *, answered: bool) -> bool:
    """Whether a fault is the border's or lies behind it. `answered` says that a Resv had come."""
    crossing, error, directory = route.crossing, fault.error, node.ted.directory
    if not (crossing and error) or error.code == Code.NOTIFY or error.asks_to_reroute:
        return False
    speaker, links = directory.router(fault.node), route.segment.links
    name, age = directory.name(crossing.border), node.now - crossing.chosen
    if not answered and age > _SILENT_AFTER and speaker == links[-1].source:
        give_up_on(node, crossing, f"{name} does not answer")
    elif failed_link(node, route, fault) or any(it.source == speaker for it in links):
        return False
    elif answered and age > SECOND:  # it may well find another way
        node.ted.beyond.forget(crossing)
    else:
        node.ted.beyond.refuse(crossing, node.now, error, _answer(node, crossing, fault, speaker))
    return True


def give_up_on(node: Node, crossing: Crossing, why: str) -> None:
    """Another make may drop a Path that has an objective or a bound, or pass over them."""
    asked = bool(crossing.hop.objective or crossing.hop.bounds)
    node.ted.beyond.refuse(crossing, node.now, errors.NO_ROUTE, why, doubt=asked)
    text = f"the border {why}" + "; it may not know objectives and bounds" * asked
    node.report_limited("border", node.ted.directory.name(crossing.border), text)


def _answer(node: Node, crossing: Crossing, fault: Fault, speaker: Address) -> str | None:
    assert fault.error
    if fault.error == node.codes.out_of_bounds and crossing.limits:
        return None
    name = node.ted.directory.name
    behind = f" behind {name(crossing.border)}" * (speaker != crossing.border)
    return (
        f"{name(speaker)}{behind} says: {node.codes.meaning(fault.error)} (PathErr {fault.error})"
    )


def note_recorded(node: Node, notice: LspNotice) -> None:
    lsp = notice.lsp
    crossing = lsp.route and lsp.route.crossing
    if not (crossing and lsp.reservation):
        return
    recalled = lsp.recall()
    recalled.cranking_since = None
    trace, router = downstream_trace(node, lsp), node.ted.directory.router
    places = (n for n, it in enumerate(trace.hops) if router(it.address or 0) == crossing.border)
    totals: dict[Metric, float] = {}
    if (start := next(places, None)) is not None:
        totals[Metric.HOPS] = len(trace.hops) - start - 1
        for metric in Metric:
            kind = recorded_as(metric, node.config.policy)
            total = trace.total(kind, start, -1) if kind else None
            if total and total.value is not None and not total.partial:
                totals[metric] = total.value
    if totals == recalled.beyond:  # an old answer, repeated, says nothing of what is best now
        return
    recalled.beyond = totals
    over = [it for it, limit in crossing.limits.items() if totals.get(it, 0) > limit]
    if over and not lsp.ingress:  # a head end judges its own LSPs
        name, value = node.ted.directory.name(crossing.border), over[0].show(totals[over[0]])
        text = f"{name} gives a route with a {over[0]} of {value}, over its bound"
        if lsp.sent_resv is None:  # and not one that has grown since
            node.report_limited("border", name, f"the border {text}")
        node.ted.beyond.refuse(crossing, node.now, node.codes.out_of_bounds, text)
    node.ted.beyond.take(crossing, totals)
