"""For `rsvpd doctor`: read FRR's database and write to its configuration, as the daemon will."""

from collections.abc import Sequence
from pathlib import Path

from rsvpd.plugin import Address, Link, Unavailable, format_address
from rsvpd_frr.database import links_in
from rsvpd_frr.editors import editing
from rsvpd_frr.reader import read_database
from rsvpd_frr.vty import Refused, Silent, Vty, connected

_TRIAL_INTERFACE = "rsvpd-doctor"  # no link has this name, so nothing is flooded
_SECTIONS = {"ospfd": "router ospf", "isisd": "router isis"}


async def try_reading(folder: Path, daemons: Sequence[str], router_id: Address) -> str:
    """Returns what it found. Raises `Unavailable`."""
    found, faults, silences = [], [], []
    for daemon in daemons:
        try:
            async with connected(folder, daemon) as vty:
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
        return ", ".join(found)
    if faults:
        raise Unavailable(faults[0])
    remedy = f"turn on {' or '.join(daemons)} in /etc/frr/daemons, and be in the group frrvty"
    raise Unavailable(f"FRR does not answer: {silences[0]}; {remedy}")


async def _read(vty: Vty, router_id: Address) -> str:
    configuration = await vty.ask("show running-config")
    needed = ["mpls-te on", *["capability opaque"] * (vty.daemon == "ospfd")]
    needed += [f"mpls-te router-address {format_address(router_id)}"] if router_id else []
    for line in needed:
        if f" {line}\n" not in configuration:
            raise Unavailable(f"{vty} lacks `{line}`; add it under `{_SECTIONS[vty.daemon]}`")
    database = await read_database(vty)
    links = list(links_in(database))
    usable = sum(isinstance(it, Link) for it in links)
    notes = [f"{len(links) - usable} skipped"] * (usable < len(links))
    notes += [*filter(None, [vty.release.doubt]), *database.puzzles.values()]
    return f"{vty} gave {usable} TE links" + "".join(f" ({it})" for it in notes)


async def try_writing(folder: Path) -> str:
    """Returns what it found. Raises `Unavailable`."""
    trial = {"delay": "1"}
    try:
        async with editing(folder) as editor:
            await editor.change(_TRIAL_INTERFACE, None, trial)
            held = (await editor.read()).get(_TRIAL_INTERFACE)
            await editor.configure(f"no interface {_TRIAL_INTERFACE}")
    except (Silent, Refused) as error:
        remedy = "mend that, or set `advertise: false` to flood nothing"
        raise Unavailable(
            f"cannot write to FRR: {str(error).replace('; ', ', ')}; {remedy}"
        ) from None
    if held != trial:
        raise Unavailable(f"{editor.vty} took `delay 1` under `link-params`, and did not keep it")
    return f"{editor.vty.daemon} took a trial link parameter"
