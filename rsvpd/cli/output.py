"""Printing. Whatever a peer or a file wrote passes through here, and stays text."""

import json
import sys
from collections.abc import Iterable, Sequence
from typing import Any

from rsvpd.text import printable
from rsvpd.units import format_bandwidth, format_duration, format_percent

_COLOURS = {
    **dict.fromkeys(("up", "met"), "green"),
    **dict.fromkeys(("down", "violating", "exceeded"), "red"),
    **dict.fromkeys(("signaling", "unverified", "absent", "no-address"), "yellow"),
}
_UNITS = {"_us": format_duration, "_bps": format_bandwidth, "_percent": format_percent}


def say(text: str = "", style: str | None = None) -> None:
    if style and sys.stdout.isatty():
        from rich.console import Console

        Console().out(printable(text), style=style, highlight=False)
    else:
        print(printable(text), flush=True)


def warn(text: str) -> None:
    print(printable(text), file=sys.stderr)


def print_json(data: Any, *, line: bool = False) -> None:
    print(json.dumps(data, indent=None if line else 2), flush=True)


def shown(row: dict[str, Any], key: str) -> str:
    """A value of a JSON row, in the unit that its key names."""
    value = row.get(key)
    if value is None or value == []:
        return "-"
    for suffix, format_unit in _UNITS.items():
        if key.endswith(suffix):
            return ", ".join(
                map(format_unit, value if isinstance(value, (list, tuple)) else [value])
            )
    if isinstance(value, bool):
        return "yes" if value else "no"
    return ", ".join(map(str, value)) if isinstance(value, list) else str(value)


def table(headings: Sequence[str], rows: Iterable[Sequence[str]], indent: int = 0) -> None:
    """Fitted to a terminal; in a pipe, plain and never folded."""
    cells = [[printable(cell) for cell in row] for row in rows]
    if not sys.stdout.isatty():
        lines = [list(headings), *cells] if any(headings) else cells
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        for line in lines:
            print(" " * indent + "  ".join(map(str.ljust, line, widths)).rstrip())
        sys.stdout.flush()
        return

    from rich.console import Console
    from rich.padding import Padding
    from rich.table import Table
    from rich.text import Text

    drawn = Table(box=None, pad_edge=False, show_header=any(headings))
    for heading in headings:
        drawn.add_column(heading, overflow="fold")
    for row in cells:
        drawn.add_row(*(Text(cell, _COLOURS.get(cell, "")) for cell in row))
    Console().print(Padding(drawn, (0, 0, 0, indent), expand=False))


def columns(rows: Iterable[dict[str, Any]], keys: dict[str, str], indent: int = 0) -> None:
    """A table of JSON rows. `keys` maps each heading to its key."""
    table(list(keys), ([shown(row, key) for key in keys.values()] for row in rows), indent)
