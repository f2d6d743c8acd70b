"""Headless Chromium, driven over its debugging pipe."""

import json
import os
import select
import subprocess
from contextlib import contextmanager
from itertools import count

from tests.support.labs import PATIENCE, need, until

_FLAGS = """--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
    --disable-component-update --disable-sync --remote-debugging-pipe --window-size=1400,900"""


class Browser:
    def __init__(self, process):
        self._process, self._numbers, self._unread = process, count(1), b""
        self._session, self.events = {}, []
        tab = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", flatten=True, **tab)
        for domain in "Network", "Runtime", "Log":
            self.call(f"{domain}.enable")

    def call(self, method, **params):
        number = next(self._numbers)
        command = {"id": number, "method": method, "params": params} | self._session
        os.write(self._process.stdin.fileno(), json.dumps(command).encode() + b"\0")
        while True:
            while b"\0" not in self._unread:
                assert select.select([self._process.stdout], [], [], 2 * PATIENCE)[0]
                data = os.read(self._process.stdout.fileno(), 2**20)
                assert data, "Chromium has ended"
                self._unread += data
            line, _, self._unread = self._unread.partition(b"\0")
            if (message := json.loads(line)).get("id") == number:
                return message["result"]
            self.events.append(message)

    def run(self, script):
        return self.call("Runtime.evaluate", expression=script, returnByValue=True)["result"].get(
            "value"
        )

    def open(self, url):
        self.call("Page.navigate", url=url)
        until(
            lambda: self.run("location.href != 'about:blank' && document.readyState") == "complete"
        )

    def texts(self, selector):
        return self.run(f"[...document.querySelectorAll({selector!r})].map(it => it.textContent)")

    def heard(self, method):
        return [it["params"] for it in self.events if it["method"] == method]


@contextmanager
def chromium(folder):
    need("chromium")
    words = [*_FLAGS.split(), f"--user-data-dir={folder}", *["--no-sandbox"] * (os.geteuid() == 0)]
    piped = ["sh", "-c", 'exec chromium "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh", *words]
    with subprocess.Popen(piped, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            yield Browser(process)
        finally:
            process.terminate()
