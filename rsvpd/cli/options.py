"""Options that several commands share."""

import os
from collections.abc import Callable, Iterable
from functools import partial
from itertools import islice
from pathlib import Path
from shlex import quote
from typing import Any, TypeVar

import click

from rsvpd.config.router import DEFAULT_SOCKET
from rsvpd.daemon.client import ControlError, ask
from rsvpd.metrics import Metric

F = TypeVar("F", bound=Callable[..., Any])

FILE = click.Path(path_type=Path)
DEFAULT_CONFIG = Path("/etc/rsvpd/rsvpd.yaml")

socket_option = click.option(
    "--socket",
    envvar="RSVPD_SOCKET",
    default=DEFAULT_SOCKET,
    metavar="PATH",
    show_default=True,
    show_envvar=True,
    help="The daemon's control socket.",
)
config_option = partial(
    click.option,
    "-c",
    "--config",
    type=FILE,
    envvar="RSVPD_CONFIG",
    metavar="FILE",
    show_envvar=True,
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


def completed(
    view: str | None = None,
) -> Callable[[click.Context, click.Parameter, str], list[str]]:
    """Completes a name from the daemon's view; by default, from the one that was typed."""

    def names(context: click.Context, _: click.Parameter, typed: str) -> list[str]:
        path = context.params.get("socket") or os.environ.get("RSVPD_SOCKET", DEFAULT_SOCKET)
        try:
            rows = islice(ask(path, "show", 1, view=view or context.params["view"]), 2000)
            found = {str(it.get("name") or it.get("from") or it.get("counter")) for it in rows}
        except ControlError:
            return []
        # A session's name is a peer's text, and a shell would paste it in as it is.
        return sorted(
            it for it in found if it.startswith(typed) and it.isprintable() and quote(it) == it
        )

    return names


def drawing_options(command: F) -> F:
    return together(
        click.option("--dot", "drawing", flag_value="dot", help="Print a drawing for Graphviz."),
        click.option("--svg", "drawing", flag_value="svg", help="Print a drawing in SVG."),
    )(command)


def together(*options: Callable[[F], F]) -> Callable[[F], F]:
    def apply(command: F) -> F:
        for option in reversed(options):
            command = option(command)
        return command

    return apply


def goal_options(command: F) -> F:
    """What both a tunnel and a path query can ask. `goal_of` reads them."""
    return together(
        click.option(
            "--objective",
            multiple=True,
            metavar="NAME",
            help=f"{', '.join(Metric)}. Additive ones may be combined. [default: te]",
        ),
        click.option(
            "--bound",
            "--bounds",
            "bound",
            multiple=True,
            metavar="METRIC=LIMIT",
            help="A limit, such as latency=40ms, jitter=2ms, hops=8, te=100, igp=100 or loss=0.1%.",
        ),
        click.option(
            "--best-effort", is_flag=True, help="If no path keeps the bounds, take the nearest."
        ),
        click.option("--bandwidth", metavar="RATE", help="Such as 100Mbps."),
        click.option(
            "--exclude-any",
            metavar="GROUPS",
            help="Use no link in these groups, such as gold,5 or the mask 0x21.",
        ),
        click.option(
            "--include-any", metavar="GROUPS", help="Use only links in one of these groups."
        ),
        click.option(
            "--include-all", metavar="GROUPS", help="Use only links in all of these groups."
        ),
        click.option("--exclude", multiple=True, metavar="ROUTER", help="Do not pass this router."),
        click.option(
            "--exclude-link", multiple=True, metavar="A,B|ADDRESS", help="Do not use this link."
        ),
        click.option(
            "--exclude-srlg",
            multiple=True,
            metavar="NUMBER",
            help="Use no link in this risk group.",
        ),
        click.option("--exclude-as", multiple=True, metavar="NUMBER", help="Do not enter this AS."),
        click.option("--bidirectional", is_flag=True, help="The way back is part of it."),
        click.option("--ipv6", is_flag=True, help="Take routers' names for their IPv6 addresses."),
    )(command)


def server_options(command: F) -> F:
    return together(
        click.option("--server", multiple=True, metavar="NAME", help="Ask these servers, in turn."),
        click.option("--at-once", is_flag=True, help="Ask them all, and take the best answer."),
    )(command)


def goal_of(options: dict[str, Any]) -> dict[str, Any]:
    """Take the goal's options out of a command's, as the keys of a configuration file."""
    tests = "exclude_any", "include_any", "include_all"
    return present(
        objective=split(options.pop("objective")),
        bounds=pairs(options.pop("bound")),
        **{key: options.pop(key) for key in ("best_effort", "bidirectional", "ipv6")},
        **{key: split(options.pop(key)) for key in ("exclude", "exclude_srlg", "exclude_as")},
        exclude_link=list(options.pop("exclude_link")),
        bandwidth=options.pop("bandwidth"),
        affinities=present(**{test: split([options.pop(test) or ""]) for test in tests}),
    )


def present(**keys: Any) -> dict[str, Any]:
    return {key: value for key, value in keys.items() if value}


def split(values: Iterable[str]) -> list[str]:
    return [word.strip() for value in values for word in value.split(",") if word.strip()]


def pairs(
    values: Iterable[str], form: str = "METRIC=LIMIT, such as latency=40ms"
) -> dict[str, str]:
    found: dict[str, str] = {}
    for text in values:
        key, equals, value = text.partition("=")
        if not equals or key in found:
            problem = "is given twice" if equals else f"is not {form}"
            raise click.UsageError(f"{key!r} {problem}")
        found[key] = value
    return found
