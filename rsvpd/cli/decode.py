"""`rsvpd decode`: RSVP, PCEP and LSP ping messages in words."""

import re
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import click

from rsvpd.address import format_address
from rsvpd.cli.layers import OTHER
from rsvpd.cli.options import json_option
from rsvpd.cli.output import print_json, say, warn
from rsvpd.display.words import shown
from rsvpd.metrics import Metric
from rsvpd.text import counted
from rsvpd.wire.codepoints import PROFILES
from rsvpd.wire.describe_echo import describe_echo
from rsvpd.wire.malformed import Malformed
from rsvpd.wire.pcep import describe as pcep
from rsvpd.wire.pcep.dialects import DIALECTS
from rsvpd.wire.pcep.message import PORT
from rsvpd.wire.rsvp.describe import Fields, describe, unbundled

Readers: TypeAlias = dict[str, Callable[[bytes], Fields]]


@click.command()
@click.argument("file", metavar="FILE|HEX")
@click.option(
    "--hex",
    "as_hex",
    is_flag=True,
    help="The argument is one message in hex; - reads it from standard input.",
)
@click.option(
    "--code-points",
    type=click.Choice(list(PROFILES)),
    default="default",
    show_default=True,
    help="The numbers that the draft extensions use.",
)
@click.option(
    "--dialect",
    type=click.Choice(list(DIALECTS)),
    default="rfc8233",
    show_default=True,
    help="PCEP's.",
)
@click.option("--port", default=PORT, show_default=True, help="The TCP port of PCEP.")
@json_option
def decode(
    file: str, as_hex: bool, code_points: str, dialect: str, port: int, as_json: bool
) -> int:
    """Print the RSVP, PCEP and LSP ping messages in a pcap or pcapng file.

    With - it follows a pipe, as from `tcpdump -U -w -`.
    JSON is one message to a line. The exit status is 1 if a message could not be read.
    """
    readers: Readers = {
        "rsvp": partial(describe, codes=PROFILES[code_points]),
        "pcep": partial(pcep.describe, dialect=DIALECTS[dialect], codes=PROFILES[code_points]),
        "mpls-echo": describe_echo,
    }
    skipped: Counter[str] = Counter()
    messages: Iterable[Fields] = _from_capture(Path(file), readers, port, skipped)
    if as_hex:
        data = _from_hex(file)
        protocol = {b"\x20": "pcep", b"\0": "mpls-echo"}.get(data[:1], "rsvp")
        messages = [_describe(data, protocol, readers)]
    status = count = 0
    for message in messages:
        count += 1
        status |= message["type"] is None
        if as_json:
            print_json(message, line=True)
        else:
            _print(message)
    if not count and not as_json:
        unread = any(it != OTHER for it in skipped)
        say(f"{file} holds no RSVP, PCEP or LSP ping{' that could be read' * unread}.")
    if skipped:
        reasons = (f"{number} {why}" for why, number in skipped.most_common())
        warn(f"Skipped {counted(skipped.total(), 'frame')}: {'; '.join(reasons)}.")
    return status


def _from_hex(text: str) -> bytes:
    text = sys.stdin.read() if text == "-" else text
    try:
        return bytes.fromhex(re.sub(r"0x|[\s:]", "", text))
    except ValueError:
        raise click.UsageError("--hex takes pairs of hexadecimal digits") from None


def _from_capture(
    path: Path, readers: Readers, port: int, skipped: Counter[str]
) -> Iterator[Fields]:
    from rsvpd.cli.capture import read_capture

    for it in read_capture(path, port, skipped):
        if it.problem:
            yield _unreadable(it.protocol, it.problem) | {"frame": it.frame}
        else:
            ends = {
                "source": format_address(it.source),
                "destination": format_address(it.destination),
            }
            where = {"frame": it.frame, "time_s": it.time, "vlans": it.vlans} | ends
            for data in unbundled(it.data) if it.protocol == "rsvp" else [it.data]:
                yield _describe(data, it.protocol, readers) | where


def _describe(data: bytes, protocol: str, readers: Readers) -> Fields:
    try:
        return readers[protocol](data)
    except Malformed as problem:
        return _unreadable(protocol, str(problem))


def _unreadable(protocol: str, problem: str) -> Fields:
    return {"protocol": protocol, "type": None, "objects": [], "problems": [problem]}


def _print(message: Fields) -> None:
    heading = [f"#{message['frame']}"] if "frame" in message else []
    heading.append(message.get("type_name") or message["type"] or "unreadable")
    if "source" in message:
        heading.append(f"{message['source']} → {message['destination']}")
    heading += (f"VLAN {vlan}" for vlan in message.get("vlans", ()))
    heading += message.get("flag_names", ())
    say("  ".join(heading), "bold")
    for problem in message["problems"]:
        say(f"  ! {problem}", "red")
    for fields in message["objects"]:
        name = fields["name"]
        name = f"class {fields['class']}/{fields['c_type']}" if name == "unknown" else name
        say(f"  {name:<18} {_words(fields, 'class', 'c_type', 'name', 'subobjects')}".rstrip())
        for subobject in fields.get("subobjects", ()):
            say(f"    {_subobject(subobject)}")
    say()


def _words(fields: dict[str, Any], *skipped: str) -> str:
    """Names stand in the place of the numbers that they spell out."""
    fields = dict(fields)
    for key in [it for it in fields if it.endswith("_names")]:
        fields["flags" if key == "flag_names" else key.removesuffix("_names")] = (
            " ".join(fields.pop(key)) or "none"
        )
    if "lsp_id" in fields:
        skipped += "ipv4_lsp_identifiers", "ipv6_lsp_identifiers"
    return ", ".join(
        f"{re.sub('_(us|bps|percent)$', '', key).replace('_', ' ')} {shown(fields, key)}"
        for key in fields
        if key not in skipped
    )


def _subobject(fields: dict[str, Any]) -> str:
    if "prefix_length" in fields:
        kind = "loose" if fields["loose"] else "strict"
        return f"{kind} {fields['address']}/{fields['prefix_length']}"
    if "address" in fields:
        return ", ".join([fields["address"], *fields["flag_names"]])
    if "objective" in fields:
        return f"  objective {fields['objective'] or fields['code']}"
    if "bound" in fields:
        unit = " ms" if fields["metric"] in (Metric.LATENCY, Metric.JITTER) else ""
        effort = ", best effort" if fields["best_effort"] else ""
        return f"  bound {fields['metric']} ≤ {fields['bound']}{unit}{effort}"
    quiet = [key for key, value in fields.items() if value is False]
    return "  " + _words(fields, *quiet, *([] if "data" in fields else ["type"]))
