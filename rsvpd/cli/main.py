"""The command's entry point, and the one place where errors become messages and exit statuses."""

import os
import sys
from importlib import import_module

import click

from rsvpd import __version__
from rsvpd.config.document import ConfigError, Invalid
from rsvpd.daemon.client import ControlError
from rsvpd.plugin import Unavailable
from rsvpd.text import printable

_INTERRUPTED = 130
_MODULES = {  # of each command
    **{it: it for it in ("demo", "run", "check", "convert", "doctor", "show", "path", "decode")},
    **{it: it for it in ("lab", "tunnel")},
    **dict.fromkeys(("link", "neighbor", "drain", "undrain", "reload", "stop"), "change"),
    **dict.fromkeys(("completion", "schema"), "editing"),
    **dict.fromkeys(("ping", "traceroute"), "ping"),
    "events": "show",
}


class _Commands(click.Group):
    """Each is imported when it is used, so that the daemon holds none of the others."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULES:
            return None
        command: click.Command = getattr(import_module(f"rsvpd.cli.{_MODULES[cmd_name]}"), cmd_name)
        return command


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, message="rsvpd %(version)s")
def rsvpd() -> None:
    """An RSVP-TE daemon for Linux routers. To see what it does, try `rsvpd demo`.

    Exit status: 0 done; 1 the answer is no, or the work failed; 2 bad usage or a bad file.
    """


def main() -> None:
    for stream in sys.stdout, sys.stderr:
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        status = rsvpd(prog_name="rsvpd", standalone_mode=False)
        sys.stdout.flush()
    except click.ClickException as error:
        error.show()
        status = error.exit_code
    except (click.Abort, KeyboardInterrupt):
        status = _INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status = 1
    except (ConfigError, Invalid, ControlError, Unavailable) as error:
        click.echo(printable(str(error)), err=True)
        failed = 1 if isinstance(error, Unavailable) else 2
        status = error.status if isinstance(error, ControlError) else failed
    sys.exit(status or 0)
