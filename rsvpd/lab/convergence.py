"""Waiting until each router of a lab with an IGP has learned the links of its areas."""

import time
from collections.abc import Callable
from pathlib import Path

from rsvpd.address import format_address
from rsvpd.config.network import End, NetworkFile
from rsvpd.daemon.client import ControlError
from rsvpd.lab import igp
from rsvpd.lab.running import Lab
from rsvpd.text import counted

_POLL_SECONDS = 0.2
_PATIENCE_SECONDS = 20  # with no progress; ospfd holds a TE LSA back for 5 s


def await_links(lab: Lab, network: NetworkFile, tell: Callable[[str], None]) -> list[str]:
    """Returns what each router that falls short is missing, and why."""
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
            return [_account(lab, name, lacks[name]) for name in waiting]
        time.sleep(_POLL_SECONDS)


def _lacks(lab: Lab, router: str, links: list[tuple[End, End]]) -> list[str]:
    try:
        rows = {it["local"]: it for it in lab.ask(router, "show", view="topology")}
    except ControlError as error:
        return [str(error)]
    lacks = []
    for near, far in links:
        row = rows.get(format_address(near.address.address))
        if row is None or row["state"] != "up":
            why = row.get("reason") or f"it is {row['state']}" if row else "the IGP has not told it"
            lacks.append(f"{near.router} → {far.router}: {why}")
    return lacks


def _account(lab: Lab, router: str, lacks: list[str]) -> str:
    log = Path(lab.router(router)["log"])
    lines = log.read_text(errors="replace").splitlines()
    warnings = [it.partition(" WARNING ")[2] for it in lines if " WARNING " in it and "FRR" in it]
    said = f"; its log says: {warnings[-1]}" if warnings else ""
    return f"{router} lacks {counted(len(lacks), 'link')}, such as {lacks[0]}{said}"
