"""A tunnel's bandwidth follows its traffic: to the highest rate of each interval."""

from functools import partial

from msgspec import Struct

from rsvpd.config.tunnel import AutoBandwidth
from rsvpd.signaling.actions import ReadTraffic
from rsvpd.signaling.events import TrafficRead
from rsvpd.signaling.headend.changes import Changes
from rsvpd.signaling.headend.tunnel import Tunnel, TunnelChanged
from rsvpd.signaling.state import Node
from rsvpd.units import SECOND, format_bandwidth, format_duration

_SAMPLES = 10  # in each interval, at least
_LONGEST_SAMPLE = 10 * SECOND
_DIGITS = 3  # of a bandwidth, since a rate is known no better


class _Meter(Struct, eq=False):
    config: AutoBandwidth
    began: int  # the present interval
    last: tuple[int, int] | None = None  # a time, and the octets by then
    peak: int | None = None
    overflows: int = 0  # samples in a row
    may_hurry: bool = True  # until a rise has been refused in this interval


class AutoSizing:
    def __init__(self, node: Node, tunnels: dict[str, Tunnel], changes: Changes) -> None:
        self.node, self._tunnels, self._changes = node, tunnels, changes
        self._meters: dict[Tunnel, _Meter] = {}

    def tunnel_changed(self, notice: TunnelChanged) -> None:
        tunnel, meter = notice.tunnel, self._meters.get(notice.tunnel)
        config = tunnel.config.auto_bandwidth if self._tunnels.get(tunnel.name) is tunnel else None
        if meter and meter.config != config:
            self.node.timers.cancel(self._meters.pop(tunnel))
        if config and tunnel not in self._meters:
            self._meters[tunnel] = _Meter(config, self.node.now)
            self._ask(tunnel, self._meters[tunnel])

    def _ask(self, tunnel: Tunnel, meter: _Meter) -> None:
        node, period = self.node, min(meter.config.interval // _SAMPLES, _LONGEST_SAMPLE)
        ticket = node.ticket(partial(self._read, tunnel, meter))
        node.actions.append(ReadTraffic(ticket, tunnel.name))
        node.timers.set(meter, node.now + period, partial(self._ask, tunnel))

    def _read(self, tunnel: Tunnel, meter: _Meter, read: TrafficRead) -> None:
        now, last, octets = self.node.now, meter.last, read.octets
        meter.last = (now, octets) if octets is not None and tunnel.state == "up" else None
        if self._meters.get(tunnel) is not meter or tunnel.state != "up":
            return
        if octets is None:
            text = "cannot follow its traffic, which the data plane does not count"
            if not any(it.text == text for it in tunnel.history.entries):
                tunnel.note(self.node, "auto-bandwidth", text, warning=True)
        elif last and now > last[0] and octets >= last[1]:
            self._sample(tunnel, meter, 8 * SECOND * (octets - last[1]) // (now - last[0]))

    def _sample(self, tunnel: Tunnel, meter: _Meter, rate: int) -> None:
        config, held = meter.config, tunnel.options[0].config.bandwidth
        meter.peak = tunnel.peak = peak = max(meter.peak or 0, rate)
        over = config.within(rate) > held * (1 + config.threshold / 100)
        meter.overflows = meter.overflows + 1 if over else 0
        ended = self.node.now - meter.began >= config.interval
        hurried = meter.may_hurry and 0 < config.overflow <= meter.overflows
        if not (ended or hurried) or tunnel.on_trial:
            return
        wanted = config.within(int(float(f"{peak:.{_DIGITS}g}")))
        measured = f"its traffic peaked at {format_bandwidth(float(f'{peak:.{_DIGITS}g}'))}"
        measured += f" in the last {format_duration(config.interval)}" if ended else ", an overflow"
        meter.began, meter.peak, meter.overflows, meter.may_hurry = self.node.now, None, 0, True
        at_a_limit = wanted != held and wanted in (config.min, config.max)
        if abs(wanted - held) > held * config.threshold / 100 or at_a_limit:
            sizes = f"from {format_bandwidth(held)} to {format_bandwidth(wanted)}"
            why = f"is resized {sizes}: {measured}"
            self._changes.resize(tunnel, wanted, why, partial(self._resized, meter))

    def _resized(self, meter: _Meter, refusal: str | None) -> None:
        meter.may_hurry = refusal is None
