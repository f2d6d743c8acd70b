"""`rsvpd run`: the daemon, in the foreground."""

from pathlib import Path

import click

from rsvpd.cli.options import DEFAULT_CONFIG, config_option


@click.command()
@config_option(default=DEFAULT_CONFIG, show_default=True)
@click.option("-v", "--verbose", is_flag=True, help="Log for debugging too.")
@click.option(
    "--log-format",
    type=click.Choice(["auto", "text", "journal", "json"]),
    default="auto",
    help="auto is journal under systemd, and otherwise text.",
)
def run(config: Path, verbose: bool, log_format: str) -> None:
    """Run the daemon in the foreground, logging to standard error.

    It needs CAP_NET_RAW and CAP_NET_ADMIN. SIGHUP reloads the file. SIGTERM and Ctrl-C tear its
    LSPs down and undo its changes to the host.
    """
    import asyncio

    from rsvpd.daemon.daemon import serve
    from rsvpd.daemon.logs import log_to_standard_error

    log_to_standard_error(log_format, verbose)
    asyncio.run(serve(config))
