"""Printing. Whatever a peer or a file wrote passes through here, and stays text."""

import json
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from itertools import compress
from typing import Any

from rsvpd.display.words import Row, shown
from rsvpd.text import printable

_COLOURS = {
    **dict.fromkeys(("up", "met", "ok"), "green"),
    **dict.fromkeys(("down", "violating", "exceeded", "failed"), "red"),
    **dict.fromkeys(("signaling", "unverified", "absent", "no-address", "warning"), "yellow"),
}
_MOST_FITTED = 2000  # rows; fitting more takes many seconds


def say(text: str = "", style: str | None = None, *, fold: bool = True) -> None:
    """On a terminal it is folded between words, unless it is there to be copied."""
    if sys.stdout.isatty():
        from rich.console import Console
        from rich.text import Text

        Console().print(Text(printable(text), style or ""), soft_wrap=not fold)
    else:
        print(printable(text), flush=True)


def warn(text: str) -> None:
    print(printable(text), file=sys.stderr)


def print_json(data: Any, *, line: bool = False) -> None:
    print(json.dumps(data, indent=None if line else 2), flush=True)


def print_drawing(form: str, links: Iterable[Row], paths: Sequence[Sequence[str]] = ()) -> None:
    from rsvpd.display.drawing import as_dot, as_svg, lines_of

    with progress("Drawing"):
        text = (as_dot if form == "dot" else as_svg)(lines_of(links, paths))
    print(text, flush=True)


@contextmanager
def progress(text: str, *, piped: bool = False) -> Iterator[Callable[[str], None]]:
    """A spinner on a terminal. What it yields is told how far the work is.

    Elsewhere it is silent, unless the work is worth a line for each step even when `piped`.
    """
    if not sys.stderr.isatty():
        yield cache(lambda done: warn(f"{text}: {done}") if piped else None)
        return

    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    parts = SpinnerColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn()
    with Progress(
        *parts, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as line:
        task = line.add_task(printable(text))
        yield lambda done: line.update(task, description=printable(f"{text}: {done}"))


def table(headings: Sequence[str], rows: Iterable[Sequence[str]], indent: int = 0) -> None:
    """Fitted to a terminal; in a pipe, plain and never folded. Empty columns are left out."""
    cells = [[printable(cell) for cell in row] for row in rows]
    filled = [
        not cells or any(row[at] not in ("", "-") for row in cells) for at in range(len(headings))
    ]
    headings, *cells = (list(compress(row, filled)) for row in (headings, *cells))
    if not sys.stdout.isatty() or len(cells) > _MOST_FITTED:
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
