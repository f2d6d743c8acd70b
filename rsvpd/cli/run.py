"""`rsvpd run`: the daemon, in the foreground."""

import logging
from pathlib import Path

import click

from rsvpd.cli.options import FILE
from rsvpd.text import printable


class _Formatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        """One record is one line, whatever a peer has put in it."""
        return printable(super().formatMessage(record))


@click.command()
@click.option(
    "-c", "--config", type=FILE, default="/etc/rsvpd/rsvpd.yaml", show_default=True, metavar="FILE"
)
@click.option("-v", "--verbose", is_flag=True, help="Log for debugging too.")
def run(config: Path, verbose: bool) -> None:
    """Run the daemon in the foreground, logging to standard error.

    It needs CAP_NET_RAW and CAP_NET_ADMIN. SIGHUP reloads the file. SIGTERM and Ctrl-C tear its
    LSPs down and undo its changes to the host.
    """
    import asyncio

    from rsvpd.daemon.daemon import serve

    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter("%(asctime)s %(levelname)-7s %(message)s"))
    logging.getLogger().addHandler(handler)
    logging.getLogger("rsvpd").setLevel(logging.DEBUG if verbose else logging.INFO)
    asyncio.run(serve(config))
