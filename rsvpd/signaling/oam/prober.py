"""The probes of one LSP.

A probe is an echo request (RFC 8029) if the egress is an rsvpd, and else a self-ping (RFC 7746),
which any router's data plane returns. In doubt both are sent, and either proves the LSP.

    no answer for the detection time ─► ask the egress by IP ─► it is silent too: unverified
                                             │
                                      it answers: probe once more, and trace ─► no answer: broken

The last probe leaves only after the egress has been heard. So neither a way back that fails or
mends, nor a daemon that stalls at either end, can make a sound LSP look broken.
"""

from collections.abc import Callable
from typing import Literal

from rsvpd.config.tunnel import ProbeConfig
from rsvpd.metrics import Metric
from rsvpd.signaling.headend.estimates import SAMPLES
from rsvpd.signaling.headend.measurement import Forwarding, Measurement
from rsvpd.signaling.headend.tunnel import Probed, TunnelLsp
from rsvpd.signaling.oam.egresses import COUNT_ME, STEADY, Egress, count_in
from rsvpd.signaling.oam.locator import Locator
from rsvpd.signaling.oam.requests import Answer, Requests
from rsvpd.signaling.state import Node
from rsvpd.signaling.timers import NEVER
from rsvpd.units import MILLISECOND, SECOND
from rsvpd.wire import echo
from rsvpd.wire.echo import Code

_FIRST_INTERVAL = 10 * MILLISECOND  # until the first verdict; it doubles after a few
# How long a new LSP may be silent, since other makes may install a label after they advertise it.
_LEAST_PATIENCE, _MOST_PATIENCE = SECOND, 5 * SECOND
_GRACE = 30 * MILLISECOND  # for an answer to be made, and to be read
_MOMENTS = 10
_LAST_PROBES = 2
_AWAITED = 256


class Prober:
    def __init__(
        self, node: Node, requests: Requests, egress: Egress, lsp: TunnelLsp, found: Measurement
    ) -> None:
        assert lsp.lsp and lsp.tunnel.config.probe
        self.node, self._requests, self.egress = node, requests, egress
        self._owner, self._lsp, self._found = lsp, lsp.lsp, found
        self.config = lsp.tunnel.config.probe
        self._handle, self._tlvs = requests.open(self._hear), echo.fec_stack(lsp.lsp.key) + COUNT_ME
        self._number = self._answered = 0  # of the last probe, and of the last that was answered
        self._awaited: dict[int, int] = {}  # when each was sent
        self._run = 0  # of answers with none missing between them
        self._round_trip = min(node.now - lsp.began, SECOND)  # at first, that of its Path and Resv
        self._strayed_until = 0  # while an echo request has lately ended at another router
        self._locator: Locator | None = None
        patience = min(max(self.config.detection_time, _LEAST_PATIENCE), _MOST_PATIENCE)
        self._deadline = node.now + patience
        self._due = node.now
        self._tick(self)

    def follow(self, config: ProbeConfig) -> None:
        """The tunnel's settings may have changed."""
        if config != self.config:
            self.config, self._due = config, self.node.now
            if self._deadline != NEVER:
                self._deadline = self.node.now + self._round_trip + config.detection_time
            self._tick(self)

    def stop(self) -> None:
        self._requests.close(self._handle)
        self._requests.turns.pop(self._probe, None)
        self.node.timers.cancel(self)
        self._end_inquiry()

    # Sending

    def _tick(self, _: object) -> None:
        node = self.node
        if self._deadline <= node.now:
            self._fall_silent()
        if self._due <= node.now:
            self._requests.in_turn(self._probe)
            self._due = self._next_due()
        node.timers.set(self, min(self._due, self._deadline), self._tick)

    def _next_due(self) -> int:
        """Tunnels share a few moments in each interval, since waking up costs more than a probe."""
        node, interval = self.node, self.config.interval
        if self._found.forwarding is Forwarding.UNKNOWN:
            pause = _FIRST_INTERVAL << min(max(self._number - SAMPLES, 0), 5)
            return node.now + min(pause, interval)
        moment = self._handle % _MOMENTS * interval // _MOMENTS
        return node.now + interval - (node.now - moment) % interval

    def _probe(self) -> None:
        now, egress, key = self.node.now, self.egress, self._lsp.key
        overdue = self._awaited.get(self._answered + 1, now) + 2 * self._round_trip + _GRACE < now
        doubt = overdue or self._found.forwarding is not Forwarding.VERIFIED or self._locator
        by_echo = egress.counts_probes or not egress.returns_self_pings
        self._number = number = self._number + 1
        self._awaited[number] = now
        self._awaited.pop(number - _AWAITED, None)
        lately = now - (_FIRST_INTERVAL if doubt else self.config.interval // 2)
        if doubt or by_echo:
            self._requests.echo(self._lsp, self._handle, number, self._tlvs)
            egress.ask(key, by_echo=True, unless_since=lately)
        if doubt or not by_echo:
            self._requests.self_ping(self._lsp, self._handle, number)
        if doubt or not egress.counts_probes:
            egress.ask(key, by_echo=False, unless_since=lately)

    # Answers

    def _hear(self, answer: Answer) -> None:
        node, egress, found, reply = self.node, self.egress, self._found, answer.reply
        if (sent := self._awaited.get(answer.number)) is None:
            return
        if reply and reply.code == Code.NONE:  # as from freeRtr, which does not read the request
            return
        if reply and not self._is_from_the_egress(answer.source, reply.code):
            self._strayed_until = node.now + self.config.detection_time + _LEAST_PATIENCE
            return
        if not reply and self._strayed_until > node.now:  # any router would send it back
            return
        count = count_in(reply) if reply else None
        egress.counts_probes |= count is not None
        egress.returns_self_pings |= not reply
        if answer.number > self._answered:
            self._arrive(answer.number)
        self._round_trip = max(answer.time_us - sent, 0)
        if bool(reply) == (egress.counts_probes or not egress.returns_self_pings):
            by_clocks = echo.ntp_difference(reply.received, reply.sent) if reply else None
            found.by_ip = egress.round_trip
            found.delay.add(self._round_trip, by_clocks)
            found.loss.add(answer.number, count)
        elif not reply and answer.number > found.loss.last + SAMPLES:
            found.loss.clear()  # the egress's daemon is not counting
        self._judge()
        if egress.waiting and self._run >= min(STEADY, answer.number):
            egress.vouch(sent)

    def _is_from_the_egress(self, source: int, code: int) -> bool:
        """One that is restarting does not know the LSP yet, but the probe has reached it."""
        router = self.node.ted.directory.router
        return code == Code.EGRESS or router(source) == router(self._lsp.key.session.destination)

    def _arrive(self, number: int) -> None:
        for older in range(max(self._answered, number - _AWAITED), number):
            self._awaited.pop(older - SAMPLES, None)
        self._run = self._run + 1 if number == self._answered + 1 else 1
        self._answered, self._found.has_passed = number, True
        if self._found.forwarding is not Forwarding.UNKNOWN or self._deadline == NEVER:
            self._deadline = self.node.now + self.config.detection_time
        if not self._locator.metric if self._locator else self.egress.waiting:
            self._end_inquiry()

    def _judge(self) -> None:
        found, config = self._found, self._owner.wanted
        if found.forwarding is Forwarding.BROKEN and self._run < self.config.multiplier:
            return
        standing = self._standing() if config.bounds else {}
        if found.forwarding is Forwarding.UNKNOWN and self._is_measuring(standing):
            return
        if standing == found.standing and found.forwarding is Forwarding.VERIFIED:
            return
        news = (it for it, said in standing.items() if said == "exceeded" != found.standing.get(it))
        if metric := next(news, None):
            self._locate(metric)
        else:
            found.standing = standing
            self._say(Forwarding.VERIFIED)

    def _standing(self) -> dict[Metric, Literal["met", "exceeded"]]:
        """A bound that is exceeded stays so, until the estimate itself is within it."""
        found, standing = self._found, dict[Metric, Literal["met", "exceeded"]]()
        for bound in self._owner.wanted.bounds:
            it, was_over = found.estimate(bound.metric), bound.metric in found.exceeded
            still_over = was_over and (not it or it.rough or it.value > bound.limit)
            if still_over or (it and it.least > bound.limit):
                standing[bound.metric] = "exceeded"
            elif it and it.most <= bound.limit:
                standing[bound.metric] = "met"
        return standing

    def _is_measuring(self, standing: dict[Metric, Literal["met", "exceeded"]]) -> bool:
        """A new LSP gets no traffic while it may yet prove too slow."""
        bounded = any(it.metric is Metric.LATENCY for it in self._owner.wanted.bounds)
        measured = self._found.by_ip is not None and self._found.delay.is_full
        undecided = bounded and not (measured or Metric.LATENCY in standing)
        return undecided and self._deadline > self.node.now

    def _say(self, forwarding: Forwarding) -> None:
        node, found = self.node, self._found
        if found.forwarding is Forwarding.UNKNOWN:
            self._deadline = node.now + self.config.detection_time
        if forwarding is Forwarding.VERIFIED and not found.exceeded:
            found.suspect = None
        was, found.forwarding = found.forwarding, forwarding
        node.announce(Probed(self._owner, was))

    # Silence

    def _fall_silent(self) -> None:
        node, found = self.node, self._found
        if found.forwarding is Forwarding.UNKNOWN and self._answered:
            self._judge()
            self._deadline = node.now + self.config.detection_time
            return
        self._deadline = NEVER
        if found.forwarding is not Forwarding.BROKEN:
            self._end_inquiry()
            self._ask_the_egress()
            wait = 2 * max(self._round_trip, self.egress.round_trip or 0) + 10 * _GRACE
            node.timers.set(self._egress_is_silent, node.now + wait, _call)

    def _ask_the_egress(self) -> None:
        """The next probe takes the question along. One that has just gone will do as well."""
        self.egress.waiting[self._probe_once_more] = self.node.now - _FIRST_INTERVAL
        self._due = self.node.now

    def _egress_is_silent(self) -> None:
        self._forget()
        if self._found.forwarding is not Forwarding.UNVERIFIED:
            self._say(Forwarding.UNVERIFIED)

    def _probe_once_more(self) -> None:
        self.node.timers.cancel(self._egress_is_silent)
        self._locate(None)
        for _ in range(_LAST_PROBES):
            self._probe()

    def _locate(self, metric: Metric | None) -> None:
        if not self._locator:
            self._locator = Locator(self.node, self._requests, self._lsp, metric)
            wait = 5 * self._round_trip // 4 + _GRACE * (1 + 4 * (metric is Metric.LOSS))
            self.node.timers.set(self._let_answers_in, self.node.now + wait, _call)

    def _let_answers_in(self) -> None:
        """If we have stalled, they wait to be read, or our last probes have only just left."""
        assert self._locator
        late = self.node.now - self._locator.began > 5 * self._round_trip // 4 + 3 * _GRACE
        wait = self._round_trip + _GRACE if late else 0
        self.node.timers.set(self._conclude, self.node.now + wait, _call, exact=True)

    def _conclude(self) -> None:
        locator, found, self._locator = self._locator, self._found, None
        assert locator
        suspect = locator.conclude()
        if locator.reached_the_egress and not locator.metric:
            self._deadline = self.node.now + self.config.detection_time
            return
        found.suspect = suspect
        if locator.metric:
            found.standing = self._standing()
            self._say(Forwarding.VERIFIED)
        else:
            self._forget()
            self._say(Forwarding.BROKEN)

    def _forget(self) -> None:
        """What was measured says nothing of the LSP as it is now."""
        found, self._run = self._found, 0
        found.standing = dict.fromkeys(found.exceeded, "exceeded")
        found.delay.clear()
        found.loss.clear()

    def _end_inquiry(self) -> None:
        if self._locator or self.egress.waiting.pop(self._probe_once_more, None) is not None:
            for timer in self._egress_is_silent, self._let_answers_in, self._conclude:
                self.node.timers.cancel(timer)
        if self._locator:
            self._locator.close()
            self._locator = None


def _call(work: Callable[[], None]) -> None:
    work()
