"""`rsvpd completion` and `rsvpd schema`: what a shell and an editor need."""

import click
from click.shell_completion import get_completion_class

from rsvpd.cli.output import print_json
from rsvpd.config import json_schema


@click.command()
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
@click.pass_context
def completion(context: click.Context, shell: str) -> None:
    """Print the script for tab completion.

    \b
    eval "$(rsvpd completion bash)"
    """
    completer = get_completion_class(shell)
    assert completer
    print(completer(context.find_root().command, {}, "rsvpd", "_RSVPD_COMPLETE").source())


@click.command()
@click.argument("kind", type=click.Choice(["configuration", "topology"]), default="configuration")
def schema(kind: str) -> None:
    """Print a JSON Schema for editors."""
    print_json(json_schema.topology() if kind == "topology" else json_schema.configuration())
