"""The installed `rsvpd` command."""

import json
import subprocess
import sysconfig
from pathlib import Path

RSVPD = str(Path(sysconfig.get_path("scripts"), "rsvpd"))
ROOT = Path(__file__).resolve().parents[2]


def rsvpd(*words, status=0, **options):
    """What it printed, on either stream."""
    done = subprocess.run(
        [RSVPD, *map(str, words)], capture_output=True, text=True, timeout=300, **options
    )
    assert done.returncode == status and "Traceback" not in done.stderr, done.stdout + done.stderr
    return done.stdout if "--json" in words and done.stdout else done.stdout + done.stderr


def rsvpd_json(*words, **options):
    return json.loads(rsvpd(*words, "--json", **options))
