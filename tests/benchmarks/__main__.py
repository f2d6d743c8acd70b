"""`make bench`, or `make bench ARGS="delay move"` for some. docs/figures.md has the method."""

import os
import platform
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.benchmarks import areas, controller, forwarding, probes, promise, repair, scale, what_if


def search(folder):
    """The cheapest path within a latency halfway between the fastest path's and the cheapest's."""
    from tests.benchmarks.search import search  # its peers take long to import

    return search(folder)


BENCHMARKS = {
    it.__name__: it
    for it in (
        promise.delay,
        promise.move,
        areas.across_areas,
        forwarding.throughput,
        forwarding.scrape,
        repair.reroute,
        repair.label_writes,
        repair.kernel,
        probes.probes,
        probes.black_hole,
        scale.setup,
        scale.hundred_thousand,
        scale.burst,
        scale.head_end,
        scale.mesh,
        scale.simulator,
        controller.controller,
        what_if.what_if,
        search,
    )
}

if unknown := set(sys.argv[1:]) - BENCHMARKS.keys():
    sys.exit(f"there is no benchmark {unknown.pop()}; there are {', '.join(BENCHMARKS)}")
model = next(
    (
        it.split(": ")[1]
        for it in Path("/proc/cpuinfo").read_text().splitlines()
        if it.startswith("model name")
    ),
    "",
)
print(f"{os.cpu_count()} × {model}, Linux {platform.release()}, Python {platform.python_version()}")
for name in sys.argv[1:] or BENCHMARKS:
    print(f"\n{name}: {BENCHMARKS[name].__doc__}", flush=True)
    with TemporaryDirectory() as folder:
        for line in BENCHMARKS[name](Path(folder)):
            print(f"  {line}", flush=True)
