"""Opening a topology, in whichever format it is."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

from rsvpd.config.document import ConfigError, Document, Invalid, canonical, read_text, under
from rsvpd.config.formats import containerlab, csv_links, gml, graphml, netlab, node_link, sndlib
from rsvpd.config.formats.sketch import Misread, Sketch
from rsvpd.config.network import NetworkFile
from rsvpd.text import printable

FORMATS = "rsvpd's YAML, containerlab, netlab, GML, GraphML, SNDlib, node-link JSON and CSV"


def load_network(path: Path) -> NetworkFile:
    """Read a topology or a lab. Raises `ConfigError`."""
    text = read_text(path)
    for reader in node_link, gml, graphml, sndlib, csv_links:
        if network := _foreign(path, reader.NAME, partial(reader.read, text)):
            return network
    document = containerlab.rendered(path, text) or _document(path, text)
    for name, read in (containerlab.NAME, containerlab.read), (netlab.NAME, netlab.read):
        ours = "routers" in map(canonical, document.data)
        if not ours and (network := _foreign(path, name, partial(read, document.data), document)):
            return network
    with document.located():
        network = NetworkFile(document.data)
    network.document = document
    return network


def is_topology(path: Path) -> bool:
    """Or else it is meant for one router. Raises `ConfigError` if it cannot be read."""
    try:
        data = Document(path).data
    except ConfigError:
        return True  # then `load_network` knows it, or says the same
    keys, topology = set(map(canonical, data)), data.get("topology")
    lab = isinstance(topology, dict) and "nodes" in topology
    return "router-id" not in keys and (lab or not keys.isdisjoint({"routers", "links", "nodes"}))


def _document(path: Path, text: str) -> Document:
    try:
        return Document(path, text)
    except ConfigError as error:
        if not re.search(r"^[\w\"' {-]+:(\s|$)", text, re.M) and text.strip():
            known = f"The formats are {FORMATS}; a CSV needs the headings source and target"
            raise ConfigError(f"{error}. {known}") from None
        raise


def _foreign(
    path: Path, name: str, read: Callable[[], Sketch | None], document: Document | None = None
) -> NetworkFile | None:
    try:
        with under():
            try:
                sketch = read()
                network = NetworkFile(sketch.as_network_data()) if sketch else None
            except Misread as fault:
                line = f":{fault.where}" if isinstance(fault.where, int) else ""
                place = f"{fault.where}: " if fault.where and not line else ""
                raise ConfigError(f"{path}{line}: {place}{fault} (read as {name})") from None
    except Invalid as invalid:
        said = document.place(invalid) if document else f"{path}: {invalid}"
        raise ConfigError(f"{said} (read as {name})") from None
    if network and sketch:
        remarks = "; ".join(sketch.remarks) or "nothing was assumed"
        network.remark = printable(f"{path} is read as {name}: {remarks}")
    return network
