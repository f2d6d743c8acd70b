"""Quantities as engineers write them. Inside, time is in microseconds and bandwidth in bit/s."""

import re
from collections.abc import Mapping
from decimal import Decimal

MILLISECOND = 1_000
SECOND = 1_000_000
MINUTE = 60 * SECOND

_TIME_UNITS = {
    name: scale
    for scale, names in (
        (1, "us μs usec usecs μsec microsecond microseconds"),
        (MILLISECOND, "ms msec msecs millisecond milliseconds"),
        (SECOND, "s sec secs second seconds"),
        (MINUTE, "m min mins minute minutes"),
        (60 * MINUTE, "h hour hours"),
    )
    for name in names.split()
}
_BANDWIDTH_UNITS = {
    prefix + suffix: 1000**power
    for power, prefix in enumerate(("", "k", "m", "g", "t"))
    for suffix in ("", "bps", "b/s", "bit", "bit/s", "bits/s", "b")
    if prefix + suffix
} | dict.fromkeys(("ge", "gbe", "gige"), 10**9)
_QUANTITY = re.compile(r"\+?((?:\d{1,20}(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d{1,2})?)\s*(.*)", re.ASCII)


def _parse(text: str, units: Mapping[str, int], example: str) -> Decimal:
    if re.match(r"\d+,\d", text):
        raise ValueError(f'"{text}" has a comma: write decimals with a point, and no separators')
    if text.startswith("-"):
        raise ValueError(f'"{text}" cannot be negative')
    match = _QUANTITY.fullmatch(" ".join(text.split()))
    if not match:
        raise ValueError(f'"{text}" is not a number with a unit, such as {example}')
    number, unit = Decimal(match[1]), match[2].casefold()
    if not unit and number:
        raise ValueError(f'"{text}" needs a unit, such as {_likely(number, example)}')
    if unit and unit not in units:
        raise ValueError(f'"{text}" has an unknown unit: write it like {example}')
    return number * units.get(unit, 0)


def _likely(number: Decimal, example: str) -> str:
    """What a bare number most likely means. Routers take big ones in the smallest unit."""
    unit = example.lstrip("0123456789.")
    if unit == "Mbps" and number >= 10**6:
        return format_bandwidth(int(number)).replace(" ", "")
    if unit == "%" and number > 100:
        return example
    smaller = {"s": "ms", "ms": "us"}.get(unit, unit)
    return f"{number:f}{smaller if number >= 1000 else unit}"


def parse_duration(text: str, example: str = "40ms") -> int:
    return round(_parse(text, _TIME_UNITS, example))


def parse_bandwidth(text: str) -> int:
    if re.search(r"B(ps|/s)?$", text):
        raise ValueError(f'"{text}" reads as bytes: give bits per second, such as 100Mbps')
    return round(_parse(text, _BANDWIDTH_UNITS, "100Mbps"))


def parse_length(text: str) -> float:
    """In kilometres."""
    if (length := _parse(text, {"km": 1}, "120km")) > 10**6:
        raise ValueError(f'"{text}" is too long')
    return float(length)


def parse_percent(text: str) -> float:
    percent = _parse(text, {"%": 1, "percent": 1}, "0.1%")
    if percent > 100:
        raise ValueError(f'"{text}" is more than 100%')
    return float(percent)


def parse_integer(text: str, low: int = 0, high: int = 2**32 - 1) -> int:
    if re.fullmatch(r"\+?[0-9]{1,20}(\.0)?|0[xX][0-9a-fA-F]{1,16}", text):
        number = int(text.removesuffix(".0"), 16 if "x" in text.lower() else 10)
        if low <= number <= high:
            return number
    raise ValueError(f'"{text}" is not a whole number from {low} to {high}')


def _trimmed(number: float, decimals: int) -> str:
    return f"{number:.{decimals}f}".rstrip("0").rstrip(".")


def format_duration(microseconds: float) -> str:
    if microseconds >= SECOND:
        return f"{_trimmed(microseconds / SECOND, 6)} s"
    if microseconds >= MILLISECOND or not microseconds:
        return f"{_trimmed(microseconds / MILLISECOND, 3)} ms"
    return f"{microseconds:.0f} µs"


def format_bandwidth(bits_per_second: float) -> str:
    for prefix, scale in (("T", 1e12), ("G", 1e9), ("M", 1e6), ("k", 1e3)):
        if bits_per_second >= scale:
            return f"{_trimmed(bits_per_second / scale, 6)} {prefix}bps"
    return f"{bits_per_second:.0f} bps"


def format_percent(percent: float) -> str:
    return f"{_trimmed(percent, 6)}%"
