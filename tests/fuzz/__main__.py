"""`make fuzz`, or `make fuzz ARGS="600 rsvp_router"`: the seconds for each target, and which."""

import subprocess
import sys
from pathlib import Path
from random import Random

import atheris

with atheris.instrument_imports(include=["rsvpd", "rsvpd_stamp"]):
    from tests.fuzz.targets import SEEDS, mutate

TARGETS = {it.__name__: it for it in SEEDS}


def fuzz(seconds, name):
    target, folder = TARGETS[name], Path(".cache/fuzz", name)
    seeds = SEEDS[target]()
    folder.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(seeds):
        (folder / f"seed-{number}").write_bytes(seed)

    def mutator(data, size, number):
        dice = Random(number)
        if dice.random() < 0.3:
            return atheris.Mutate(data, size)
        return mutate(target, dice, data, dice.choice(seeds))[:size]

    limits = f"-max_total_time={seconds}", "-timeout=20", "-rss_limit_mb=1024", "-verbosity=0"
    reports = f"-artifact_prefix={folder}-", "-print_final_stats=1"
    atheris.Setup([name, str(folder), *limits, *reports], target, custom_mutator=mutator)
    atheris.Fuzz()


seconds, *names = sys.argv[1:] or ["60"]
if len(names) == 1:
    fuzz(seconds, *names)
failed = [
    name
    for name in names or TARGETS
    if subprocess.run([sys.executable, "-m", "tests.fuzz", seconds, name]).returncode
]
sys.exit(f"{', '.join(failed)} failed; the inputs are in .cache/fuzz" if failed else 0)
