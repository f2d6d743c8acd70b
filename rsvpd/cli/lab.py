"""`rsvpd lab`: a network from one file."""

import os
import re
import shlex
import signal
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

import click

from rsvpd.cli import views
from rsvpd.cli.check import load_lab
from rsvpd.cli.options import FILE, json_option, split
from rsvpd.cli.output import columns, print_json, progress, say, warn
from rsvpd.cli.what_if import what_if
from rsvpd.config.document import under
from rsvpd.config.network import NetworkFile
from rsvpd.config.router import DEFAULT_HTTP
from rsvpd.config.values import parse_endpoint
from rsvpd.daemon.client import ControlError
from rsvpd.display.words import Row
from rsvpd.lab.convergence import await_links
from rsvpd.lab.export import export_containerlab
from rsvpd.lab.igp import check_igp
from rsvpd.lab.running import Lab
from rsvpd.plugin import Unavailable
from rsvpd.text import counted
from rsvpd.units import SECOND, parse_duration

_LINK_COLUMNS = {
    "Link": "ends",
    "Interfaces": "interfaces",
    "State": "state",
    "Latency": "latency_us",
    "Jitter": "jitter_us",
    "Loss": "loss_percent",
    "Black hole": "black_hole",
}

lab_option = click.option(
    "--lab", "name", envvar="RSVPD_LAB", metavar="NAME|FILE", help="Which lab, if several are up."
)


def _routers(context: click.Context, _: click.Parameter, typed: str) -> list[str]:
    try:
        names = [it["name"] for it in Lab.find(context.params.get("name")).status()["routers"]]
    except (Unavailable, ValueError, ControlError):
        return []
    return [it for it in names if it.startswith(typed) and shlex.quote(it) == it]


@click.group()
def lab() -> None:
    """Run a whole network from one file: in namespaces, or simulated."""


lab.add_command(what_if)


def _load(file: Path) -> NetworkFile:
    network, warnings = load_lab(file)
    for warning in warnings:
        warn(warning)
    return network


def _load_real(file: Path) -> NetworkFile:
    """For real routers, whose IGP has limits that the simulator lacks."""
    network = _load(file)
    with network.document.located() if network.document else nullcontext():
        check_igp(network)
    return network


@lab.command()
@click.argument("file", type=FILE)
@click.option("--name", help="The lab's name. [default: the file's]")
@click.option("--foreground", is_flag=True, help="Stay, and take the lab down on Ctrl-C.")
@click.option(
    "--precise", is_flag=True, help="Keep up to four CPUs from idling, for truer delays in a VM."
)
@click.option(
    "--http",
    default="auto",
    metavar="ADDRESS:PORT|off",
    help=f"For the lab's page and metrics. [default: {DEFAULT_HTTP}, or a free port]",
)
@json_option
def up(
    file: Path, name: str | None, foreground: bool, precise: bool, http: str, as_json: bool
) -> int:
    """Make a namespace and a real daemon for each router, and return when all are running.

    It needs root, or a kernel that allows user namespaces. With an IGP, it waits until the routers
    know their links. If some do not, it says why and exits with 1; the lab stays up to be examined.
    """
    if http != "auto":
        with under("--http"):
            parse_endpoint(http)
    network = _load_real(file)
    with progress(f"Starting {counted(len(network.configs), 'router')}"):
        started = Lab.up(file, name, precise=precise, http=http)
    shortfalls = []
    if network.igp:
        with progress(f"Waiting for {network.igp}", piped=True) as tell:
            shortfalls = await_links(started, network, tell)
    status = started.status()
    if not foreground:
        started.detach()  # before anything is printed to a pipe that may have closed
    if as_json:
        print_json(status)
    else:
        _print_status(status)
        say()
        for router in status["routers"][:1]:
            which = f"--lab {status['name']} " * (len(Lab.running()) > 1)
            say(
                f"Try:  rsvpd lab exec {which}{shlex.quote(router['name'])} rsvpd show tunnels",
                fold=False,
            )
        say("End:  Ctrl-C" if foreground else f"End:  rsvpd lab down {status['name']}")
    for shortfall in shortfalls:
        warn(shortfall)
    if foreground:
        with started, suppress(KeyboardInterrupt):
            started.wait()
    return int(bool(shortfalls))


@lab.command()
@json_option
def status(as_json: bool) -> None:
    """List the labs that are up, with their routers and links."""
    labs = [running.status() for running in Lab.running()]
    if as_json:
        print_json(labs)
        return
    for running in labs:
        _print_status(running)
        say()
        columns(running["links"], _LINK_COLUMNS, indent=2)
    if not labs:
        say("No lab is up.")


def _print_status(status: dict[str, Any]) -> None:
    size = (
        f"{counted(len(status['routers']), 'router')} and {counted(len(status['links']), 'link')}"
    )
    say(f"The lab {status['name']} is up: {size}, delayed by {status['delay_by']}.", "bold")
    keys = {"Router": "name", "Router ID": "router_id", "PID": "pid", "Log": "log"}
    columns(status["routers"], keys, indent=2)
    if status["page"]:
        say(f"Its page is {status['page']}")


@lab.command("exec", context_settings={"allow_interspersed_args": False})
@lab_option
@click.argument("router", shell_complete=_routers)
@click.argument("command", nargs=-1, type=click.UNPROCESSED)
def execute(name: str | None, router: str, command: tuple[str, ...]) -> None:
    """Run COMMAND, or a shell, inside ROUTER. There `rsvpd` talks to that router's daemon.

    \b
    rsvpd lab exec chi rsvpd show tunnels
    rsvpd lab exec chi ping 192.0.2.9
    """
    words = list(command[1:] if command[:1] == ("--",) else command) or [
        os.environ.get("SHELL", "sh")
    ]
    try:
        Lab.find(name).enter(router)
        signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # Python ignores it, and that is inherited
        os.execvp(words[0], words)
    except OSError as error:
        raise Unavailable(f"cannot run {words[0]} in {router}: {error.strerror}") from None


@lab.command("set-link")
@lab_option
@click.argument("router", shell_complete=_routers)
@click.argument("other", shell_complete=_routers)
@click.argument("state", type=click.Choice(["up", "down"]), required=False)
@click.option("--up", "flag", flag_value="up", hidden=True)
@click.option("--down", "flag", flag_value="down", hidden=True)
@click.option("--latency", metavar="TIME", help="One way, such as 30ms.")
@click.option("--jitter", metavar="TIME")
@click.option("--loss", metavar="PERCENT")
@click.option("--bandwidth", metavar="RATE", help="What LSPs may reserve.")
@click.option("--reserved", metavar="RATE", help="What others have reserved of that.")
@click.option("--te-metric", metavar="NUMBER")
@click.option("--igp-metric", metavar="NUMBER")
@click.option("--utilization", metavar="PERCENT")
@click.option("--reserved-utilization", metavar="PERCENT")
@click.option("--groups", metavar="GROUPS", help="Admin groups, with commas; '' for none.")
@click.option("--srlgs", metavar="NUMBERS", help="With commas; '' for none.")
@click.option(
    "--black-hole/--no-black-hole", default=None, help="Drop labelled packets, and pass the rest."
)
@click.option("--untold", is_flag=True, help="Let the routers go on believing the old values.")
@json_option
def set_link(
    name: str | None,
    router: str,
    other: str,
    state: str | None,
    flag: str | None,
    as_json: bool,
    **values: Any,
) -> None:
    """Change the link from ROUTER to OTHER, which is a router or ROUTER's interface.

    Packets really are delayed and lost. Routers that measure the link find that out by themselves;
    otherwise every router is told, as an IGP would.

    \b
    rsvpd lab set-link nyc lon down
    rsvpd lab set-link nyc lon --latency 45ms
    """
    state, values = state or flag, {key: it for key, it in values.items() if it is not None}
    if not state and values.keys() <= {"untold"}:
        raise click.UsageError("say what to change: up, down, or a value such as --latency 30ms")
    values |= {key: split([values[key]]) for key in ("groups", "srlgs") if key in values}
    link = Lab.find(name).set_link(router, other, up=state == "up" if state else None, **values)
    if as_json:
        print_json(link)
    else:
        more = {"Bandwidth": "bandwidth_bps", "TE": "te_metric", "IGP": "igp_metric"}
        columns([link], _LINK_COLUMNS | more | {"Groups": "groups", "SRLGs": "srlgs"})


@lab.command()
@click.argument("which", metavar="[NAME|FILE]", required=False)
@lab_option
def down(which: str | None, name: str | None) -> None:
    """End a lab, and whatever is running inside it."""
    running = Lab.find(which or name)
    with progress("Ending the lab"):
        running.down()
    say(f"The lab {running.folder.path.name} is down.")


@lab.command()
@click.argument("file", type=FILE)
@click.option(
    "--containerlab",
    "folder",
    required=True,
    metavar="DIR",
    type=click.Path(file_okay=False, path_type=Path),
    help="The folder to write to.",
)
@click.option("--image", default="rsvpd:latest", show_default=True, help="Each router's image.")
def export(file: Path, folder: Path, image: str) -> None:
    """Write the lab as a containerlab topology, with every router's configuration."""
    if not re.fullmatch(r"\S+", image):
        raise click.BadParameter("expected a name such as rsvpd:latest", param_hint="--image")
    network = _load_real(file)
    written = export_containerlab(network, file, folder, image)
    say(f"Wrote {written}, and the files of {counted(len(network.configs), 'router')}.")
    say(f"Try:  containerlab deploy --topo {shlex.quote(str(written))}", fold=False)


@lab.command()
@click.argument("file", type=FILE)
@click.option(
    "--duration", default="2min", show_default=True, metavar="TIME", help="Of virtual time."
)
@click.option("--seed", default=0, show_default=True, help="The same seed gives the same run.")
@click.option("--events", is_flag=True, help="Print what happened, too.")
@json_option
def simulate(file: Path, duration: str, seed: int, events: bool, as_json: bool) -> int:
    """Run the lab on an in-memory network, with no privileges, and print its tunnels.

    The exit status is 1 if a tunnel is not up at the end.
    """
    from rsvpd.lab.simulator import Simulation

    with under("--duration"):
        seconds = parse_duration(duration, "30s") / SECOND
    simulation = Simulation(_load(file), seed)
    with progress("Simulating") as tell:
        for percent in range(100):
            simulation.run(seconds / 100)
            tell(f"{percent + 1}%")
    tunnels = {name: router.show("tunnels") for name, router in simulation.routers.items()}
    happened: list[Row] = [
        it | {"router": name} for name in tunnels for it in simulation.ask(name, "events")
    ]
    happened.sort(key=lambda event: event["time_us"])
    if as_json:
        routers = {
            n: {"tunnels": t, "sessions": simulation[n].show("sessions")}
            for n, t in tunnels.items()
        }
        print_json({"routers": routers} | ({"events": happened} if events else {}))
    else:
        for event in happened if events else ():
            say(f"{event['time_us'] / SECOND:9.3f} s  {event['router']}: {event['text']}")
        for name, rows in tunnels.items():
            if rows:
                say(f"Tunnels of {name} after {duration}", "bold")
                views.tunnels(rows)
                say()
        if not any(tunnels.values()):
            say("No router has a tunnel.")
    return int(any(row["state"] != "up" for rows in tunnels.values() for row in rows))
