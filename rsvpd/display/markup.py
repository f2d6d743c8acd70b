"""HTML and SVG as a tree, so that no text can become markup."""

from importlib.resources import files
from xml.etree.ElementTree import Element

from rsvpd.text import printable


def tag(name: str, /, *children: Element | str | None, **attributes: object) -> Element:
    """`class_` is `class`, and an underscore within a name is a hyphen."""
    element = Element(name)
    for key, value in attributes.items():
        if value is not None:
            text = f"{value:.1f}" if isinstance(value, float) else printable(str(value))
            element.set(key.rstrip("_").replace("_", "-"), text)
    for child in children:
        if isinstance(child, Element):
            element.append(child)
        elif child and len(element):
            element[-1].tail = (element[-1].tail or "") + printable(child)
        elif child:
            element.text = (element.text or "") + printable(child)
    return element


def asset(name: str) -> str:
    return files("rsvpd.display").joinpath(name).read_text(encoding="utf-8")
