"""For `rsvpd doctor`: read FRR's database and write to its configuration, as the daemon will."""

from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from rsvpd.plugin import Address, Link, Skipped, Unavailable, format_address
from rsvpd_frr.database import links_in
from rsvpd_frr.editors import open_editor
from rsvpd_frr.reader import read_database
from rsvpd_frr.vty import Locked, Refused, Silent, Vty, connect

_TRIAL_INTERFACE = "rsvpd-doctor"  # no link has this name, so nothing is flooded
_SECTIONS = {"ospfd": "router ospf", "isisd": "router isis"}


class Reading(NamedTuple):
    text: str
    doubts: list[str]


async def try_reading(folder: Path, daemons: Sequence[str], router_id: Address) -> Reading:
    """Raises `Unavailable`."""
    found, faults, silences = [], [], []
    for daemon in daemons:
        try:
            with closing(await connect(folder, daemon)) as vty:
                if f"\n{_SECTIONS[daemon]}" in f"\n{(await vty.ask('show running-config'))}":
                    found.append(await _read(vty, router_id))
                else:
                    faults.append(f"{vty} has no `{_SECTIONS[daemon]}`; add it, with `mpls-te on`")
        except Silent as error:
            silences.append(str(error))
        except Refused as error:
            raise Unavailable(str(error)) from None
        except Unavailable as error:
            faults.insert(0, str(error))
    if found:
        doubts = [doubt for it in found for doubt in it.doubts]
        return Reading(", ".join(it.text for it in found), doubts)
    if faults:
        raise Unavailable(faults[0])
    remedy = f"turn on {' or '.join(daemons)} in /etc/frr/daemons, and be in the group frrvty"
    raise Unavailable(f"FRR does not answer: {silences[0]}; {remedy}")


async def _read(vty: Vty, router_id: Address) -> Reading:
    configuration = await vty.ask("show running-config")
    needed = ["mpls-te on", *["capability opaque"] * (vty.daemon == "ospfd")]
    needed += [f"mpls-te router-address {format_address(router_id)}"] if router_id else []
    for line in needed:
        if f" {line}\n" not in configuration:
            raise Unavailable(f"{vty} lacks `{line}`; add it under `{_SECTIONS[vty.daemon]}`")
    database = await read_database(vty)
    links = list(links_in(database))
    own = [it for it in links if router_id in (0, it.source)]
    doubts = [*filter(None, [vty.release.doubt]), *database.puzzles.values()]
    doubts += [] if own else [f"{vty.daemon} has no adjacency"]
    doubts += [
        f"the link at {format_address(it.local or it.source)} is skipped, since {it.reason}"
        for it in own
        if isinstance(it, Skipped)
    ]
    return Reading(f"{vty} gave {sum(isinstance(it, Link) for it in links)} TE links", doubts)


async def try_writing(folder: Path) -> str:
    """Returns what it found. Raises `Unavailable`."""
    trial = {"delay": "1"}
    try:
        with closing(await open_editor(folder)) as editor:
            async with editor.lock():
                await editor.change(_TRIAL_INTERFACE, None, trial)
                held = await editor.held(_TRIAL_INTERFACE)
                await editor.configure(f"no interface {_TRIAL_INTERFACE}")
    except (Silent, Refused) as error:
        remedy = "start that daemon" if isinstance(error, Silent) else "see FRR's log"
        remedy = "end the other `configure` session" if isinstance(error, Locked) else remedy
        remedy += ", or set `advertise: false` to flood nothing"
        raise Unavailable(
            f"cannot write to FRR: {str(error).replace('; ', ', ')}; {remedy}"
        ) from None
    if held != trial:
        raise Unavailable(f"{editor.vty} took `delay 1` under `link-params`, and did not keep it")
    return f"{editor.vty.daemon} took a trial link parameter"
