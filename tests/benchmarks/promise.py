"""Measuring links, and moving traffic off one that slows."""

import time
from contextlib import contextmanager
from statistics import median

from rsvpd.lab.ping import Ping
from tests.support.labs import RealLab, until
from tests.support.networks import BY_BORDER, link

TRIALS = 5


@contextmanager
def quiet_lab(folder, *links, **keys):
    lab = RealLab.of(folder, *links, **keys)
    try:
        yield lab
    finally:
        lab.down()


def delay(folder):
    """STAMP against the configured delay, after 12 s. The aim is within 5 % or 0.2 ms."""
    delays = 200, 1000, 5000, 20_000, 100_000
    links = [
        link(f"a-{far}", f"{us}us", measure="stamp")
        for far, us in zip("bcdef", delays, strict=True)
    ]
    for precise in True, False:
        with quiet_lab(folder, *links, precise=precise) as lab:
            time.sleep(12)
            for us, row in zip(delays, lab.show("a", "interfaces"), strict=True):
                assert row["sources"]["latency"]["source"] == "stamp"
                error = row["latency_us"] - us
                verdict = "met" if abs(error) <= max(200, us / 20) else "MISSED"
                yield f"{'precise' if precise else 'default'} lab, {us / 1000:5} ms: off by {error:+5} µs, {verdict}"


def move(folder):
    """A remote link slows past the bound under 500 pings a second. The aims are 3 s, 100 ms and 0."""
    links = (
        link("a-b", "1ms", area=1),
        *(
            link("b-c", "1ms", area=0),
            link("c-e", "1ms", area=0, measure="stamp", **{"igp-metric": 99}),
        ),
        *(link("b-d", "3ms", area=0), link("d-e", "3ms", area=0)),
    )
    goal = {"to": "e", "path": BY_BORDER, "objective": "latency", "bounds": {"latency": "20ms"}}
    for cause in "the link slows", "the value is known":
        times, sent, lost = [], 0, 0
        for _ in range(TRIALS):
            with quiet_lab(folder, *links, dataplane="auto") as lab:
                lab.add("a", **goal, prefixes="192.0.2.5")
                time.sleep(3)
                assert lab.route("a") == ["b", "c", "e"]
                ping, began = Ping(lab, "a", "192.0.2.5", 0.002), time.time()
                if cause == "the link slows":
                    lab.set_link("c", "e", latency="30ms")
                else:
                    lab.ask("c", "link-set", name="eth2", values={"latency": "30ms"})
                until(lambda: not lab.show("c", "sessions"))
                echoes = ping.stop()
                moved = next(it for it in lab.tunnel("a")["history"] if it["kind"] == "move")
                times.append(moved["time_us"] / 1000 - began * 1000)
                sent, lost = (
                    sent + len(echoes),
                    lost + sum(it.round_trip_us is None for it in echoes),
                )
        yield f"from when {cause}: median {median(times):.0f} ms, worst {max(times):.0f} ms; {lost} of {sent} pings lost"
    yield "16 ms of each is propagation: 2 for the news and 14 for the new LSP"
