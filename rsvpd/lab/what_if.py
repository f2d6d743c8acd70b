"""Failing each link, router and SRLG of a lab in turn, in the simulator.

The network settles once. Each failure then runs in a fork of that, so none sees another's traces.
"""

import gc
import multiprocessing
import os
import signal
from collections import Counter
from collections.abc import Callable, Iterator

from msgspec import Struct

from rsvpd.config.network import NetworkFile
from rsvpd.lab.simulator import Simulation
from rsvpd.router.rows import Row
from rsvpd.router.status import Outline

_QUIET_SECONDS = 1.5  # longer than a first retry
_MOST_SECONDS = 45  # longer than a soft preemption, or a set-up that times out

_Tunnels = dict[tuple[str, str], Outline]  # by head end and name
_settled: tuple[Simulation, _Tunnels] | None = None  # for the forks to find


class Failure(Struct, frozen=True):
    name: tuple[str, ...]
    cables: tuple[int, ...] = ()
    router: str | None = None


def failures_of(network: NetworkFile) -> list[Failure]:
    cables = list(enumerate(it.config for it in network.cables))
    groups = sorted({group for _, it in cables for group in it.srlgs or ()})
    return [
        *(Failure(it.ends, (n,)) for n, it in cables),
        *(
            Failure((name,), tuple(n for n, it in cables if name in it.ends), name)
            for name in network.configs
        ),
        *(
            Failure((f"srlg {group}",), tuple(n for n, it in cables if group in (it.srlgs or ())))
            for group in groups
        ),
    ]


def what_if(network: NetworkFile, tell: Callable[[str], None]) -> Iterator[Row]:
    """First a row for no failure at all, and then one for each."""
    global _settled
    tell("signalling")
    simulation, failures = Simulation(network), failures_of(network)
    _settled = simulation, _settle(simulation)
    yield _outcome(Failure(()), *_settled, _settled[1])
    gc.collect()
    gc.freeze()  # or each fork's collector would copy every page
    deaf = signal.signal, (signal.SIGINT, signal.SIG_IGN)
    processes = len(os.sched_getaffinity(0))
    with multiprocessing.get_context("fork").Pool(processes, *deaf, maxtasksperchild=1) as pool:
        for done, row in enumerate(pool.imap(_try, failures), 1):
            tell(f"{20 * done // len(failures) * 5}% of {len(failures)} failures")
            yield row


def _try(failure: Failure) -> Row:
    assert _settled
    simulation, before = _settled
    gc.disable()
    if failure.router:
        simulation[failure.router].stop(crash=True)
    simulation.set_cables(failure.cables, up=False)
    return _outcome(failure, simulation, before, _settle(simulation))


def _settle(simulation: Simulation) -> _Tunnels:
    before: _Tunnels | None = None
    for _ in range(round(_MOST_SECONDS / _QUIET_SECONDS)):
        simulation.run(_QUIET_SECONDS)
        now = {
            (head, name): it
            for head, router in simulation.routers.items()
            for name, it in router.outlines().items()
        }
        if now == before and not any(it.busy for it in now.values()):
            break
        before = now
    return now


def _outcome(failure: Failure, simulation: Simulation, before: _Tunnels, after: _Tunnels) -> Row:
    """A tunnel goes by its name, or by HEAD:NAME if several head ends have one so called."""
    uses = Counter(name for _, name in before)
    kinds: dict[str, list[str]] = {it: [] for it in ("moved", "down", "violating", "cut_off")}
    for (head, name), was in before.items():
        now, called = after.get((head, name)), name if uses[name] == 1 else f"{head}:{name}"
        if failure.router in (head, was.egress):
            kinds["cut_off"].append(called)
        elif not now or now.condition != "up":
            kinds["violating" if now and now.condition == "violating" else "down"].append(called)
        if now and now.routers and was.routers and now.routers != was.routers:
            kinds["moved"].append(called)
    links = list(_links(simulation))
    fullest = max((it for it in links if it["state"] == "up"), key=_fullness, default=None)
    broken = kinds["down"] + kinds["violating"] + kinds["cut_off"]
    row = {"failure": list(failure.name), **kinds, "broken": broken, "links": links}
    keys = "from", "to", "reserved_bps", "reserved_percent", "lsps"
    return row | {"fullest": fullest and {it: fullest[it] for it in keys}}


def _links(simulation: Simulation) -> Iterator[Row]:
    """As `show topology` has them, for a drawing."""
    for name, router in simulation.routers.items():
        known = {it["name"]: it for it in router.show("interfaces")} if router.running else {}
        for interface, port in router.ports.items():
            it = known.get(interface, {})
            whole, left = it.get("bandwidth_bps"), it.get("unreserved_bps")
            keys = "latency_us", "bandwidth_bps", "utilization_percent", "unreserved_bps"
            yield {key: it.get(key) for key in (*keys, "reserved_bps")} | {
                "from": name,
                "to": port.far.router,
                "state": "down" if port.cable in simulation.down else "up",
                "reserved_percent": round(100 - 100 * left[-1] / whole, 1)
                if whole and left
                else None,
                "lsps": it.get("lsps_out", 0),
            }


def _fullness(link: Row) -> tuple[float, int, int]:
    return link["reserved_percent"] or 0, link["reserved_bps"] or 0, link["lsps"]


def severity(row: Row) -> tuple[int, float, int]:
    """A tunnel that starts or ends at a failed router could not be saved, and does not count."""
    fullness = _fullness(row["fullest"])[0] if row["fullest"] else 0
    return len(row["down"]) + len(row["violating"]), fullness, len(row["moved"])
