"""What other tools call a link's values, and the units that they leave unsaid."""

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rsvpd.config.convert import convert, fields_of
from rsvpd.config.document import canonical, under
from rsvpd.config.groups import with_bits
from rsvpd.config.network import LinkConfig
from rsvpd.config.router import LinkValues
from rsvpd.text import listing
from rsvpd.units import format_bandwidth, parse_bandwidth, parse_duration

_NUMBER = r"[-+]?(?:\d{1,20}\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?"
# For each of our keys, the others' names for it. The first that a link has wins.
_NAMES = {key: (key,) for key in map(canonical, LinkValues.__struct_fields__)} | {
    "bandwidth": ("bandwidth", "capacity", "speed", "bw", "rate", "linkspeedraw"),
    "latency": ("latency", "delay", "rtt"),
    "igp-metric": ("igp-metric", "metric", "cost", "weight"),
    "srlgs": ("srlgs", "srlg"),
    "groups": ("groups", "admin-groups", "admin-group"),
    "length": ("length", "dist", "distance"),
    **{key: (key,) for key in ("area", "mtu", "description")},
}
_KEYS = {name: key for key, names in _NAMES.items() for name in names}
_SAME_UNIT = {"linkspeedraw": "bps", "dist": "km", "distance": "km"}
_USUAL_UNIT = {"latency": "ms", "jitter": "ms", "length": "km", "bandwidth": "Mbps"}
_USUAL_UNIT |= dict.fromkeys(("loss", "utilization", "reserved-utilization"), "%") | {
    "reserved": "Mbps"
}
_UNIT_IN_NAME = re.compile(
    r"(.+?)-*[-(\[]([kmgt]?(?:bps|bits?/s|bit|b/s)|[mu]s|s|km|mi|miles|%|percent)[)\]]?"
)
_LABELS = "linklabel", "linktype", "label", "edgegraphics"  # which may name a speed
_UNIMPORTANT = {
    "id",
    "key",
    "name",
    "linknote",
    "linkspeed",
    "linkspeedunits",
    "graphics",
    *_LABELS,
}
_BUNDLE = re.compile(r"([1-9]\d{0,2}) ?[xX*\N{MULTIPLICATION SIGN}] ?(\w.*)")
_KM_IN_A_MILE = 1.609344
_CARRIERS = {"oc": 51.84, "stm": 155.52}  # Mbit/s for each
_CIRCUITS = {"t1": 1.544, "e1": 2.048, "e3": 34.368, "t3": 44.736, "ds3": 44.736}


class AttributeReader:
    """A bare number's unit is chosen once for the file, by all the values of that name."""

    def __init__(self, links: Iterable[Mapping[str, Any]]) -> None:
        self._bare: dict[str, list[float]] = defaultdict(list)
        self._assumed: dict[str, None] = {}
        self._ignored: dict[str, None] = {}
        self.groups: dict[str, int] = {}  # a bit for each admin group that is named
        for attributes in links:
            for name, value in attributes.items():
                if re.fullmatch(_NUMBER, str(value).strip()):
                    self._bare[name].append(float(value))
        # In Mbit/s these would be a link of 10 Tbit/s, or a network with none under 1 Tbit/s.
        self._in_bits = {k for k, it in self._bare.items() if max(it) >= 10**7 or min(it) >= 10**6}
        self._scales = {name: _scale(it) for name, it in self._bare.items()}

    def read(self, attributes: Mapping[str, Any]) -> dict[str, Any]:
        """A link's keys. Raises ValueError."""
        given = {name: it for name, it in attributes.items() if it is not None and it != ""}
        found: dict[str, Any] = {}
        for name, value in sorted(given.items(), key=lambda it: _precedence(it[0])):
            stem, unit = _stem_and_unit(name)
            if (key := _KEYS.get(stem)) and key not in found:
                with under(name):
                    found[key] = self._value(name, key, value, unit)
                    if stem == "rtt":
                        found[key] = f"{parse_duration(str(found[key])) // 2}us"
                        self._assumed[f"the latency is half of {name}"] = None
                    if field := fields_of(LinkConfig).get(key):
                        convert(with_bits({key: found[key]}, self.groups)[key], field.type)
            elif stem not in _UNIMPORTANT:
                self._ignored[name] = None
        labels = (str(it) for name, it in given.items() if canonical(name) in _LABELS)
        if "bandwidth" not in found and (
            speed := next(filter(None, map(self._speed, labels)), None)
        ):
            found["bandwidth"] = speed
            self._assumed["speeds are read from the links' labels"] = None
        return found

    def remarks(self) -> list[str]:
        ignored = [f"ignored on links: {listing(self._ignored)}"] if self._ignored else []
        return [*self._assumed, *ignored]

    def _speed(self, label: str) -> str | None:
        bundle = _BUNDLE.fullmatch(label.strip())
        member = bundle and _speed_in(bundle[2])
        return self._bundle(int(bundle[1]), member) if bundle and member else _speed_in(label)

    def _bundle(self, members: int, speed: str) -> str:
        self._assumed["a bundle is one link, with the sum of its speeds"] = None
        return format_bandwidth(members * parse_bandwidth(speed)).replace(" ", "")

    def _value(self, name: str, key: str, value: Any, unit: str | None) -> Any:
        if is_list(name):
            words = value if isinstance(value, list) else re.split(r"[\s,;|]+", str(value).strip())
            for word in (it for it in map(str, words) if key == "groups" and it[:1].isalpha()):
                self._assumed["admin groups get bits from 31 downward"] = None
                self.groups.setdefault(word, 31 - len(self.groups))
            return words
        if not re.fullmatch(_NUMBER, text := str(value).strip()):
            if key == "bandwidth" and (bundle := _BUNDLE.fullmatch(text)):
                speed = bundle[2] + (unit or "") * bool(re.fullmatch(_NUMBER, bundle[2]))
                return self._bundle(int(bundle[1]), _speed_in(speed) or speed)
            circuit = key == "bandwidth" and text[:1].isalpha() and _speed_in(text)
            return circuit or value
        if key == "length" and unit in ("mi", "miles"):
            return f"{float(text) * _KM_IN_A_MILE:f}km"
        if key in ("igp-metric", "te-metric"):
            if (scale := self._scales[name]) > 1:
                self._assumed[f"{name} is multiplied by {scale}, to be whole"] = None
            return round(float(text) * scale)
        if key in _USUAL_UNIT and not unit:
            in_bits = _USUAL_UNIT[key] == "Mbps" and name in self._in_bits
            unit = "bps" if in_bits else _USUAL_UNIT[key]
            self._assumed[f"{name} is taken to be in {unit}"] = None
        if unit == "bps" and float(text) >= 0:
            return (
                format_bandwidth(float(text)).replace(" ", "")
                if not float(text) % 1000
                else f"{text}bps"
            )
        return f"{text.removesuffix('.0')}{unit}" if key in _USUAL_UNIT else text


def _stem_and_unit(name: str) -> tuple[str, str | None]:
    """A heading may hold its unit, as `delay (ms)` and `capacity_gbps` do."""
    word = canonical(unicodedata.normalize("NFKC", name)).replace("μ", "u")
    if word not in _KEYS and (match := _UNIT_IN_NAME.fullmatch(word)):
        return match[1], match[2]
    return word, _SAME_UNIT.get(word)


def is_list(name: str) -> bool:
    return _KEYS.get(canonical(name)) in ("groups", "srlgs")


def _precedence(name: str) -> int:
    stem = _stem_and_unit(name)[0]
    return _NAMES[_KEYS[stem]].index(stem) if stem in _KEYS else 0


def _scale(values: Sequence[float]) -> int:
    """What makes all of them whole, or nearly."""
    fitting = (it for it in (1, 10, 100) if all(round(value * it, 6) % 1 == 0 for value in values))
    least = min((it for it in values if it > 0), default=1)
    return next(fitting, 10 ** min(max(3, 2 - math.floor(math.log10(least))), 20))


def _speed_in(label: str) -> str | None:
    """Only where a label names one speed, and no range or multiple."""
    text = label.lower()
    if re.search(r"\d\s*(x|-|to)\s*\d|[<>]|than|up to", re.sub(r"(oc|stm)-?\d+", "", text)):
        return None
    speeds = {
        round(_CARRIERS[it] * int(n), 2) for it, n in re.findall(r"\b(oc|stm)[- ]?(\d{1,4})", text)
    }
    speeds |= {
        _CIRCUITS[it.replace("-", "")] for it in re.findall(r"\b(t1|e1|e3|t3|ds-?3)\b", text)
    }
    for number, prefix in re.findall(r"(?<![\d.,])(\d{1,6}(?:\.\d+)?) ?([mg])(?:b|e?\b|ige)", text):
        speeds.add(float(number) * (1000 if prefix == "g" else 1))
    return f"{speeds.pop():g}Mbps" if len(speeds) == 1 else None


def coordinates_in(attributes: Mapping[str, Any]) -> tuple[float, float] | None:
    """Latitude and longitude. Raises ValueError."""
    values = {canonical(name): it for name, it in attributes.items() if it not in (None, "")}
    north, east = (
        next((values[it] for it in names if it in values), None)
        for names in (("latitude", "lat"), ("longitude", "lon", "lng", "long"))
    )
    if north is None or east is None:
        return None
    for value in north, east:
        if not re.fullmatch(_NUMBER, str(value).strip()):
            raise ValueError(f'the coordinate "{value}" is not a number of degrees')
    return float(north), float(east)
