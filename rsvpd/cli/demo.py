"""`rsvpd demo`: the bundled lab, explained."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from statistics import median
from typing import TYPE_CHECKING, TypeAlias

import click

from rsvpd.cli import views
from rsvpd.cli.output import say
from rsvpd.cli.ping import describe_hop
from rsvpd.config.topologies import load_network
from rsvpd.display.words import Row
from rsvpd.lab import running
from rsvpd.lab.ping import Echo, Ping
from rsvpd.lab.running import Lab
from rsvpd.plugin import Unavailable
from rsvpd.units import format_duration

if TYPE_CHECKING:
    from rsvpd.lab.simulator import Simulation

AnyLab: TypeAlias = "Lab | Simulation"

DEMO_LAB = Path(running.__file__).with_name("demo.yaml")

_PATIENCE_SECONDS = 15
_POLL_SECONDS = 0.05
_MEASURING_SECONDS = 1.5
_PING_SECONDS = 0.02
_FRA = "192.0.2.9"
_MAP = """
    area 1      area 0
    chi ─── nyc ─── lon ─── fra      dear, and the fastest
     │      │ └──── mia ────┤        cheap and slow
     └───── ash ─── par ────┘        dearer, and nearly as fast
"""


@click.command()
@click.option(
    "--simulate", is_flag=True, help="Use the in-memory network even where namespaces work."
)
def demo(simulate: bool) -> None:
    """Start a small network of real daemons, show what they do, and clean up."""
    with ExitStack() as stack:
        lab, forwards = _start(stack, simulate)
        for line in _MAP.splitlines():
            say(line)
        say()
        say("The head end, chi, sees only area 1. Its tunnels name fra, and no border router.")
        _plain(lab)
        _bounded(lab)
        _refused(lab)
        _bound_kept(lab, lab if forwards and isinstance(lab, Lab) else None)
        _black_hole(lab, 5 + forwards)
    say()
    say("Nothing is left running. To explore the same network yourself:", "bold")
    say(f"  rsvpd lab up {DEMO_LAB}", fold=False)


def _start(stack: ExitStack, simulate: bool) -> tuple[AnyLab, bool]:
    """The lab, and whether its routers can forward packets."""
    if not simulate:
        say("Starting seven routers, each a real daemon in a network namespace of its own.")
        try:
            return stack.enter_context(Lab.up(DEMO_LAB, f"demo-{os.getpid()}", precise=True)), True
        except Unavailable as error:
            say(f"That did not work: {error}.")
    from rsvpd.lab.simulator import Simulation

    say("Simulating: the same seven routers run on an in-memory network.")
    return Simulation(load_network(DEMO_LAB)), False


def _step(title: str) -> None:
    say()
    say(title, "bold cyan")
    say()


def _await(lab: AnyLab, router: str, name: str, ready: Callable[[Row], object]) -> Row:
    for _ in range(round(_PATIENCE_SECONDS / _POLL_SECONDS)):
        (tunnel,) = lab.ask(router, "show", view="tunnels", name=name)
        if ready(tunnel):
            return tunnel
        lab.run(_POLL_SECONDS)
    views.tunnel(tunnel)
    raise Unavailable(f"the demo has failed: {name} did not do as expected")


def _is_up(tunnel: Row) -> bool:
    return bool(tunnel["state"] == "up")


def _has_settled(tunnel: Row) -> bool:
    return _is_up(tunnel) and not tunnel["trying"]


def _plain(lab: AnyLab) -> None:
    _step("1. A plain tunnel takes the cheapest way.")
    views.tunnels([_await(lab, "chi", "bulk", _is_up)])


def _bounded(lab: AnyLab) -> None:
    _step("2. This one asks for the lowest latency, never above 45 ms. chi tries each border.")
    _await(lab, "chi", "trading", _is_up)
    lab.run(_MEASURING_SECONDS)
    views.tunnel(_await(lab, "chi", "trading", _has_settled), history=False)
    say()
    say("Each hop measures its own link, by STAMP, and records that in the Resv.")


def _refused(lab: AnyLab) -> None:
    _step("3. This one asks for 30 ms, which light in fibre cannot do.")
    wishful = _await(
        lab,
        "chi",
        "wishful",
        lambda it: it["error"] and it["error"]["value"] == 201 and it["retry_in_s"],
    )
    views.say_trouble(wishful)
    name = f"LSP chi → fra (tunnel {wishful['tunnel_id']},"
    refusals = [it for it in lab.ask("nyc", "events") if it["subject"].startswith(name)]
    say()
    say("nyc's log says how near it came:")
    say(f"  {refusals[-1]['text'].partition(': ')[2]}")


def _bound_kept(lab: AnyLab, pinged: Lab | None) -> None:
    there = _await(lab, "chi", "trading", _has_settled)
    back = _await(lab, "fra", "replies", _has_settled)
    if pinged:
        _step("4. Pings ride the tunnel in MPLS, and come back by one like it.")
        ping = Ping(pinged, "chi", _FRA, _PING_SECONDS)
        lab.run(1)
        _compare(ping.stop(), there, back)

    crossing = there["hops"][-2]["router"]
    number = 5 if pinged else 4
    _step(f"{number}. The link from nyc to {crossing} slows to 50 ms. Nobody tells the routers.")
    steady = Ping(pinged, "chi", _FRA, _PING_SECONDS) if pinged else None
    lab.set_link("nyc", crossing, latency="50ms")

    def has_left(tunnel: Row) -> bool:
        return _is_up(tunnel) and crossing not in [hop["router"] for hop in tunnel["hops"]]

    seen = len(there["history"])
    there, back = _await(lab, "chi", "trading", has_left), _await(lab, "fra", "replies", has_left)
    for entry in there["history"][seen:]:
        if entry["kind"] in ("violation", "move"):
            say(f"trading {entry['text']}")
    if steady:
        lab.run(1)
        echoes = steady.stop()
        lost = sum(echo.round_trip_us is None for echo in echoes)
        slowest = format_duration(max(echo.round_trip_us or 0 for echo in echoes))
        say()
        say(
            f"{len(echoes)} pings were sent meanwhile, and {lost} lost. The slowest took {slowest}."
        )
        _compare(echoes[-20:], there, back)


def _black_hole(lab: AnyLab, number: int) -> None:
    _step(f"{number}. The link from nyc to mia passes RSVP, but starts to drop labelled packets.")
    lab.ask(
        "chi", "tunnel-add", name="probed", tunnel={"to": "fra", "probe": {"interval": "100ms"}}
    )
    _await(lab, "chi", "probed", lambda it: it["forwarding"] == "verified")
    lab.set_link("nyc", "mia", black_hole=True)
    say("bulk is still up, as far as signalling knows. `rsvpd traceroute bulk` finds the place:")
    *hops, whole = lab.ask("chi", "traceroute", name="bulk", timeout="400ms")
    for line in *map(describe_hop, hops), f"{whole['problem']}.":
        say(f"  {line}")
    say()
    say("A tunnel with `probe` has found that out by itself:")
    probed = _await(lab, "chi", "probed", lambda it: it["moves"] and _is_up(it))
    for entry in probed["history"]:
        say(f"  probed {entry['text']}")


def _compare(echoes: list[Echo], there: Row, back: Row) -> None:
    round_trips = [echo.round_trip_us for echo in echoes if echo.round_trip_us]
    if not round_trips:
        raise Unavailable("the demo has failed: no ping came back")
    out, home = (tunnel["recorded"]["latency_us"] for tunnel in (there, back))
    recorded = f"{format_duration(out)} + {format_duration(home)} = {format_duration(out + home)}"
    usual = format_duration(round(median(round_trips)))
    say(f"The round trip is {usual}; the tunnels recorded {recorded}.")
