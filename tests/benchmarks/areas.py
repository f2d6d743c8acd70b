"""Finding the best path across three areas, in the simulator's time."""

from statistics import median

from tests.support.areas import Areas

_STEP = 0.02


def _race(areas, tunnels):
    """The seconds and the messages until all carry traffic, and until all are on the optimum."""
    net, best, marks = areas.start(), areas.best("latency")[1:], []
    keys = {"to": "t0", "objective": "latency"}
    net["h0"].reload(
        tunnels={f"t{n}": keys | {"prefixes": f"10.0.{n // 250}.{n % 250}"} for n in range(tunnels)}
    )
    began, addresses = net.now, [f"10.0.{n // 250}.{n % 250}" for n in range(tunnels)]
    for reached in bool, best.__eq__:
        while not all(reached(net.follow("h0", it) or []) for it in reversed(addresses)):
            net.run(_STEP)
            assert net.now < began + 60e6, "it never happened"
        marks += (net.now - began) / 1e6, len(net.sent())
    return marks


def across_areas(folder):
    """Lowest latency over random networks of three areas, about 100 ms across."""
    for borders, tunnels, seeds in (2, 1, 30), (3, 1, 30), (4, 1, 30), (6, 1, 30), (6, 1000, 2):
        races = [_race(Areas(seed, borders), tunnels) for seed in range(seeds)]
        up, first, best, last = ([median(it), max(it)] for it in zip(*races, strict=True))
        yield (
            f"{borders} borders a side, {tunnels} tunnels, {seeds} networks, median and worst: "
            "up in {:.2f} and {:.2f} s, with {:.0f} and {:.0f} messages; ".format(*up, *first)
            + "the optimum in {:.2f} and {:.2f} s, with {:.0f} and {:.0f}; ".format(*best, *last)
            + f"aim 5 s, {'met' if best[1] <= 5 else 'MISSED'}"
        )
