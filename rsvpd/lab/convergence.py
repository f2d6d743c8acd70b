"""Waiting until each router of a lab with an IGP has learned the links of its areas."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from rsvpd.address import format_address
from rsvpd.config.network import End, NetworkFile
from rsvpd.daemon.client import ControlError
from rsvpd.lab import igp
from rsvpd.lab.running import Lab
from rsvpd.text import listing

_POLL_SECONDS = 0.2
_PATIENCE_SECONDS = 20  # with no progress; ospfd holds a TE LSA back for 5 s


class _Lack(NamedTuple):
    near: End
    far: End
    why: str | None


def await_links(lab: Lab, network: NetworkFile, tell: Callable[[str], None]) -> list[str]:
    """Returns why, if some routers never do."""
    waiting = {
        name: [ends for cable in igp.flooded_to(network, name) for ends in cable.directions()]
        for name in network.configs
    }
    fewest, deadline = None, 0.0
    while True:
        lacks = {name: _lacks(lab, name, links) for name, links in waiting.items()}
        waiting = {name: links for name, links in waiting.items() if lacks[name]}
        tell(f"{len(network.configs) - len(waiting)} of {len(network.configs)} know their links")
        missing = sum(map(len, lacks.values()))
        if fewest is None or missing < fewest:
            fewest, deadline = missing, time.monotonic() + _PATIENCE_SECONDS
        if not waiting or time.monotonic() > deadline:
            return _account(lab, {name: lacks[name] for name in waiting})
        time.sleep(_POLL_SECONDS)


def _lacks(lab: Lab, router: str, links: list[tuple[End, End]]) -> list[_Lack]:
    try:
        rows = {it["local"]: it for it in lab.ask(router, "show", view="topology")}
    except ControlError as error:
        return [_Lack(*links[0], f"{router}: {error}")] if links else []
    lacks = []
    for near, far in links:
        row = rows.get(format_address(near.address.address))
        if row and row["state"] != "up":
            lacks.append(_Lack(near, far, row.get("reason") or f"it is {row['state']}"))
        elif not row:
            own = f"the IGP on {router} lists no neighbour on {near.interface}"
            lacks.append(_Lack(near, far, own if near.router == router else None))
    return lacks


def _account(lab: Lab, lacks: dict[str, list[_Lack]]) -> list[str]:
    """Each link once, with what is said of it by whoever knows most."""
    causes: dict[str, str | None] = {}
    routers: dict[str, list[str]] = {}
    for router, lacking in lacks.items():
        for it in lacking:
            link = f"{it.near.router} → {it.far.router}"
            causes[link] = causes.get(link) or it.why
            routers.setdefault(link, []).append(router)
    lines = [
        f"{link} is not known to {listing(routers[link], 'or')}: {why or 'it is not flooded'}."
        for link, why in causes.items()
    ]
    for router in lacks:
        log = Path(lab.router(router)["log"]).read_text(errors="replace").splitlines()
        said = [it.partition(" WARNING ")[2] for it in log if " WARNING " in it and "FRR" in it]
        lines += [f"{router} says: {it}" for it in said[-1:]]
    return [*lines, f"FRR's logs are in {lab.folder.path}/ROUTER.frr."] if lacks else []
