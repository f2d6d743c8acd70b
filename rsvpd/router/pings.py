"""`rsvpd ping` and `rsvpd traceroute`, as rows. None stands for a wait."""

from collections.abc import Callable, Generator, Iterator
from functools import partial
from typing import Annotated

from msgspec import Struct

from rsvpd.address import Address, format_address, is_ipv6
from rsvpd.config.convert import FromText
from rsvpd.config.document import Invalid
from rsvpd.config.values import Name, Timer
from rsvpd.metrics import Recorded
from rsvpd.router.router import Router
from rsvpd.router.rows import Row
from rsvpd.signaling import events
from rsvpd.signaling.headend.measurement import Forwarding
from rsvpd.signaling.lsr.flowspec import payload_mtu
from rsvpd.signaling.lsr.recording import downstream_trace, expected_hops
from rsvpd.signaling.lsr.trace import Trace
from rsvpd.signaling.oam.responder import downstream
from rsvpd.units import SECOND, parse_integer
from rsvpd.wire.echo import Code, Mapping, meaning

Handle = Callable[[events.Event], None]
_MOST_HOPS, _MOST_SILENT = 64, 3
_GOING_ON = Code.SWITCHED, Code.UPSTREAM_UNKNOWN, Code.FEC_CHANGE


class PingQuery(Struct, frozen=True):
    name: Name
    standby: bool = False
    size: Annotated[int, FromText(partial(parse_integer, low=1, high=0xFFFF))] | None = None
    timeout: Timer = 2 * SECOND
    count: Annotated[int, FromText(partial(parse_integer, low=1, high=100_000))] = 5
    interval: Timer = SECOND

    def __post_init__(self) -> None:
        if not self.timeout:
            raise Invalid("must be above 0", "timeout")


def ping(router: Router, handle: Handle, query: PingQuery) -> Iterator[Row | None]:
    """A row for each request, and last the whole."""
    node, replies = router.node, []
    for sequence in range(1, query.count + 1):
        due = node.now + query.interval
        outcome = yield from _ask(handle, query, sequence, 255, None)
        row: Row = {"sequence": sequence} | _reply(router, outcome)
        row["from"] = row.pop("address")
        replies += [row] if outcome else []
        yield row
        while sequence < query.count and node.now < due:
            yield None
            handle(events.TimePassed())
    yield {
        "name": query.name,
        "sent": query.count,
        "received": len(replies),
        "replies": replies,
    } | {"problem": None if replies else _too_big(router, query) or _no_reply(router, query)}


def traceroute(router: Router, handle: Handle, query: PingQuery) -> Iterator[Row | None]:
    """A row for each hop, and last the whole, with where forwarding and signalling disagree."""
    node, lsp = router.node, router.lsp_to_test(query.name, query.standby)
    assert lsp.route and lsp.reservation
    trace, ipv6 = downstream_trace(node, lsp), is_ipv6(lsp.key.sender)
    recorded = [node.ted.directory.router(it.address or 0) for it in expected_hops(node, lsp)]
    via = lsp.route.interface.way_to(lsp.route.peer)
    mapping: Mapping | None = downstream(node, via, lsp.reservation.label, ())
    hops: list[Row] = []
    problem, last, place, silent = None, node.router_id, 0, 0
    for ttl in range(1, _MOST_HOPS + 1):
        outcome = yield from _ask(handle, query, ttl, ttl, mapping or Mapping.of_anyone(ipv6))
        labels = list(mapping.labels) if mapping else []
        row: Row = {"ttl": ttl, "label": next(iter(labels), None), "labels": labels}
        row |= _reply(router, outcome) | {"recorded_latency_us": None}
        silent = 0 if outcome else silent + 1
        if outcome:
            row["address"] = format_address(
                mapping.router if mapping and mapping.numbered else outcome.source
            )
            sender = node.ted.directory.router(outcome.source)
            if sender in recorded[place + 1 :]:
                place = recorded.index(sender, place + 1)
                total = trace.total(Recorded.LATENCY, 0, place)
                row["recorded_latency_us"] = None if total.partial else total.value
            problem = problem or _disagreement(router, outcome, mapping, recorded)
            last = outcome.source
        hops.append(row)
        yield row
        mapping = outcome.mapping if outcome else None
        if (
            outcome.code not in _GOING_ON
            if outcome
            else silent >= _patience(trace, recorded[place + 1 :])
        ):
            break
    if not problem and hops[-1]["return_code"] != Code.EGRESS:
        why = _too_big(router, query) or _silence(router, query, recorded[place + 1 :])
        problem = f"nothing answers beyond {node.ted.directory.name(last)}: {why}"
    yield {"name": query.name, "hops": hops, "problem": problem}


def _ask(
    handle: Handle, query: PingQuery, sequence: int, ttl: int, mapping: Mapping | None
) -> Generator[None, None, events.EchoOutcome | None]:
    outcomes: list[events.EchoOutcome | None] = []
    how = sequence, ttl, query.size, mapping, query.timeout
    handle(events.EchoAsked(query.name, query.standby, *how, outcomes.append))
    while not outcomes:
        yield None
    return outcomes[0]


def _reply(router: Router, it: events.EchoOutcome | None) -> Row:
    return {
        "router": it and router.node.ted.directory.name(it.source),
        "address": it and format_address(it.source),
        "return_code": it and int(it.code),
        "meaning": it and meaning(it.code),
        "rtt_us": it and it.round_trip,
    }


def _too_big(router: Router, query: PingQuery) -> str | None:
    lsp = query.size and router.lsp_to_test(query.name, query.standby)
    mtu = payload_mtu(lsp, lsp.next_hop) if lsp else 0
    return f"the size is above the LSP's MTU of {mtu}" if (query.size or 0) > mtu else None


def _patience(trace: Trace, still_to_come: list[Address]) -> int:
    """How many silent hops in a row end it. A router may forward, and yet not answer."""
    known = len(still_to_come)
    return (known or _MOST_SILENT) if trace.whole else max(known, _MOST_SILENT)


def _disagreement(
    router: Router, it: events.EchoOutcome, told: Mapping | None, recorded: list[Address]
) -> str | None:
    directory = router.node.ted.directory
    who = directory.introduce(it.source)
    if it.code not in (*_GOING_ON, Code.EGRESS):
        expected = told and directory.router(told.router)
        both = {expected, directory.router(it.source)}
        astray = len(both) == 2 and both <= directory.names.keys()
        where = (
            f"; it should have gone to {directory.name(expected)}" if expected and astray else ""
        )
        return f"{who} says: {meaning(it.code)}{where}"
    early = it.code == Code.EGRESS and directory.router(it.source) in recorded[:-1]
    return f"{who} says that it is the egress, which it is not" if early else None


def _is_verified(router: Router, query: PingQuery) -> bool:
    tunnel = router.tunnel(query.name)
    lsp = tunnel.ready_standby if query.standby else tunnel.active
    return bool(lsp and lsp.forwarding is Forwarding.VERIFIED)


def _no_reply(router: Router, query: PingQuery) -> str:
    """An egress need not support LSP ping (RFC 8029 4.8)."""
    if _is_verified(router, query):
        return "the LSP's probes pass, so its egress does not answer LSP ping"
    return "packets are lost, or the egress does not answer LSP ping, or it cannot reach us by IP"


def _silence(router: Router, query: PingQuery, still_to_come: list[Address]) -> str:
    if _is_verified(router, query):
        return "the LSP's probes pass, so the routers from there on do not answer LSP ping"
    beyond = router.node.ted.directory.name(still_to_come[0]) if still_to_come else "the next hop"
    return (
        f"packets are lost between it and {beyond}, "
        "or the next router does not answer LSP ping, or it cannot reach us by IP"
    )
