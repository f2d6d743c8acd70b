"""What a head end says about a tunnel."""

from rsvpd.metrics import Metric
from rsvpd.signaling.headend.bounds import Verdict
from rsvpd.signaling.headend.tunnel import Trouble, TunnelLsp
from rsvpd.signaling.state import Fault, Node
from rsvpd.text import listing
from rsvpd.wire.rsvp.errors import BAD_STRICT_NODE
from rsvpd.wire.rsvp.record_route import PROTECTION_IN_USE


def tell(node: Node, lsp: TunnelLsp, fault: Fault) -> Trouble:
    """Put a fault in words. Only its numbers cross the wire, so the rest is what we asked."""
    directory, codes = node.ted.directory, node.codes
    who = directory.introduce(fault.node)
    if fault.reason or fault.error is None:
        return Trouble(fault, fault.reason or "unknown")
    said = f"{who} says: {codes.meaning(fault.error)}"
    if fault.error == BAD_STRICT_NODE:  # one number stands for all three
        said += ", or is down, or has another key; its log says which"
    soft = fault.error == codes.best_effort_only
    asked = [
        (before, hop, bounds)
        for before, hop in zip(lsp.legs, lsp.hops, strict=False)
        if (bounds := [bound for bound in hop.bounds if soft or not bound.best_effort])
    ]
    if len(asked) > 1:
        asked = [
            it for it in asked if directory.router(it[0].address) == directory.router(fault.node)
        ]
    if asked and (soft or fault.error == codes.out_of_bounds):
        _, hop, bounds = asked[0]
        said = f"{who} found no route to {directory.name(hop.address)} within {listing(bounds)}"
        metrics = {bound.metric for bound in bounds}
        whole = [b for b in lsp.config.limits if b.metric in metrics and b not in bounds]
        said += f", which was left of the tunnel's {listing(whole)}" if whole and hop.loose else ""
        said += "; it uses the best there is" if soft else ""
    return Trouble(fault, f"{said} (PathErr {fault.error})")


def describe_violations(node: Node, verdicts: list[Verdict]) -> str:
    def describe(verdict: Verdict) -> str:
        metric = verdict.bound.metric
        where = (
            f" to {node.ted.directory.name(verdict.leg)}" if verdict.leg else " back" * verdict.back
        )
        limit = metric.show(verdict.bound.limit)
        value = metric.show(verdict.value)
        source = "measured" if verdict.measured else "recorded"
        return f"the {source} {metric}{where} is {value}, over its bound of {limit}"

    return "; ".join(map(describe, verdicts))


def why_no_other(lsp: TunnelLsp) -> str:
    """Of a new LSP that would take the path in use."""
    server = lsp.dictated and lsp.tunnel.creator
    return f"it waits for a new path from {server}" if server else "there is none better"


def path_name(option: int) -> str:
    return f"secondary {option}" if option else "primary path"


def describe_suspect(node: Node, lsp: TunnelLsp) -> str:
    name, it = node.ted.directory.name, lsp.measured and lsp.measured.suspect
    return f", most of all between {name(it.near)} and {name(it.far)}" if it else ""


def describe_black_hole(node: Node, lsp: TunnelLsp) -> str:
    name, suspect = node.ted.directory.name, lsp.measurement and lsp.measurement.suspect
    where = f"between {name(suspect.near)} and {name(suspect.far)}" if suspect else "on the way"
    return f"it is signalled but not forwarding, since its probes are lost {where}"


def describe_route(node: Node, lsp: TunnelLsp) -> str:
    audit = lsp.audit(node)
    if not audit.trace.whole:
        return "a route that was not recorded"
    names = [
        node.ted.directory.name(hop.address) if hop.address else "?" for hop in audit.trace.hops
    ]
    for index, hop in enumerate(audit.trace.hops):
        names[index] += " → (bypass)" * bool(hop.flags & PROTECTION_IN_USE)
    latency = audit.total(Metric.LATENCY)
    known = latency.value is not None and not latency.partial
    text = " → ".join(names) + (f", {Metric.LATENCY.show(latency.value)}" if known else "")
    return f"{text}, on its {path_name(lsp.option)}" if lsp.option else text


def and_then(violation: str, trouble: str | None) -> str:
    """A broken bound, and why the tunnel has not moved, which may be the same bound again."""
    return violation if trouble in (None, violation) else f"{violation}, and {trouble}"
