"""`rsvpd link`, `neighbor`, `drain`, `reload` and `stop`: changing a running daemon."""

import time
from pathlib import Path
from typing import Any

import click

from rsvpd.cli import views
from rsvpd.cli.options import (
    completed,
    json_option,
    present,
    socket_option,
)
from rsvpd.cli.output import print_json, progress, say, warn
from rsvpd.daemon.client import ask
from rsvpd.text import counted

_WAIT_SECONDS = 40
_DAY = 86400  # the daemon keeps the time
_POLL_SECONDS = 0.02


@click.group()
def link() -> None:
    """Give a link values from outside. They beat measured and written ones."""


@link.command("set")
@click.argument("interface", shell_complete=completed("interfaces"))
@click.option("--latency", metavar="TIME", help="Such as 5ms.")
@click.option("--jitter", metavar="TIME")
@click.option("--loss", metavar="PERCENT", help="Such as 0.1%.")
@click.option("--utilization", metavar="PERCENT")
@click.option("--reserved-utilization", metavar="PERCENT", help="The part that is LSP traffic.")
@click.option(
    "--expire",
    "--expires",
    metavar="TIME",
    help="Forget the values after this long, such as 10min.",
)
@socket_option
@json_option
def set_values(
    interface: str, expire: str | None, socket: str, as_json: bool, **values: Any
) -> None:
    """Set values of INTERFACE's link. They take effect at once."""
    if not present(**values):
        raise click.UsageError("give at least one value, such as --latency 5ms")
    list(ask(socket, "link-set", name=interface, values=present(**values), expire=expire))
    _print_interface(socket, interface, as_json)


@link.command()
@click.argument("interface", shell_complete=completed("interfaces"))
@socket_option
@json_option
def clear(interface: str, socket: str, as_json: bool) -> None:
    """Forget the values that `link set` gave INTERFACE."""
    list(ask(socket, "link-set", name=interface, clear=True))
    _print_interface(socket, interface, as_json)


def _print_interface(socket: str, name: str, as_json: bool) -> None:
    rows = list(ask(socket, "show", view="interfaces", name=name))
    if as_json:
        print_json(rows[0])
    else:
        views.interfaces(rows)


@click.group()
def neighbor() -> None:
    """Act on a neighbour."""


@neighbor.command("clear")
@click.argument("name", shell_complete=completed("neighbors"))
@socket_option
@json_option
def clear_neighbor(name: str, socket: str, as_json: bool) -> None:
    """Forget the sequence numbers of a keyed neighbour that has restarted with lower ones.

    NAME is its name or address, or an interface. Its LSPs are not touched.
    """
    (row,) = ask(socket, "neighbor-clear", name=name)
    if as_json:
        print_json(row)
    elif row["cleared"]:
        say(f"the next signed message from {name} is taken, whatever its sequence number")
    else:
        say(f"no sequence number of {name} was known")


@click.command()
@click.argument("interface", required=False, shell_complete=completed("interfaces"))
@click.option(
    "--timeout", metavar="TIME", help="How long to wait for one more to go. [default: 10s]"
)
@socket_option
@json_option
def drain(interface: str | None, timeout: str | None, socket: str, as_json: bool) -> int:
    """Move LSPs off this router, or off one of its links, and turn new ones away.

    It holds until `rsvpd undrain`, also over a restart. The exit status is 1 if some LSP stays.
    """
    what = interface or "This router"
    with progress(f"Draining {interface or 'this router'}", piped=not as_json) as tell:
        for row in ask(socket, "drain", _DAY, name=interface, timeout=timeout):
            if "warning" in row:
                warn(row["warning"])
            else:
                tell(f"{counted(row['remaining'], 'LSP')} to go")
                whole = row
    if as_json:
        print_json(whole)
        return int(bool(whole["remaining"]))
    say(f"{what} is drained: {counted(whole['moved'], 'LSP')} left it.")
    if whole["ending_here"]:
        say(f"It stays an end of {counted(whole['ending_here'], 'LSP')}, bypasses included.")
    if whole["remaining"]:
        say(f"{counted(whole['remaining'], 'LSP')} could not move; each one's head end says why:")
        views.sessions(whole["stuck"])
    return int(bool(whole["remaining"]))


@click.command()
@click.argument("interface", required=False, shell_complete=completed("interfaces"))
@socket_option
@json_option
def undrain(interface: str | None, socket: str, as_json: bool) -> None:
    """Take LSPs again. Head ends come back within about a minute."""
    row, *remarks = ask(socket, "undrain", name=interface)
    for remark in remarks:
        warn(remark["warning"])
    if as_json:
        print_json(row)
        return
    say(f"{interface or 'This router'} takes LSPs again.")
    for other in row["others"]:
        say(f"{other or 'The whole router'} is still drained.")


@click.command()
@socket_option
@json_option
def reload(socket: str, as_json: bool) -> None:
    """Apply the changed configuration file, as SIGHUP does. A bad file changes nothing."""
    (result,) = ask(socket, "reload")
    if as_json:
        print_json(result)
    else:
        say(f"applied {result['file']}")


@click.command()
@click.option(
    "--keep-forwarding", is_flag=True, help="Leave LSPs and kernel routes in place, for a restart."
)
@socket_option
def stop(socket: str, keep_forwarding: bool) -> None:
    """End the daemon, as SIGTERM does; or, with --keep-forwarding, as SIGUSR1 does."""
    list(ask(socket, "stop", keep_forwarding=keep_forwarding))
    deadline = time.monotonic() + _WAIT_SECONDS
    while Path(socket).exists() and time.monotonic() < deadline:
        time.sleep(_POLL_SECONDS)
