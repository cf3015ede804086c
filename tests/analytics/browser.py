"""Headless Chromium, driven through its DevTools pipe, with no way to reach a network."""

import json
import os
import select
import shutil
import signal
import subprocess
from contextlib import contextmanager

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")

_FLAGS = [
    "--headless",
    "--remote-debugging-pipe",
    "--no-sandbox",  # containers grant no user namespaces
    "--no-first-run",
    "--no-proxy-server",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-extensions",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND",
]


class Tab:
    """One tab. `events` holds all that it has reported."""

    def __init__(self, process):
        self._process = process
        self._unread = b""
        self._sent = 0
        self._session = {}
        self.events = []
        target = self.send("Target.createTarget", url="about:blank")
        self._session = self.send("Target.attachToTarget", **target, flatten=True)
        for domain in ("Page", "Runtime", "Log", "Network"):
            self.send(f"{domain}.enable")

    def send(self, method, **params):
        self._sent += 1
        message = {"id": self._sent, "method": method, "params": params, **self._session}
        self._process.stdin.write(json.dumps(message).encode() + b"\0")
        reply = self._until(lambda message: message.get("id") == self._sent)
        assert "error" not in reply, reply
        return reply["result"]

    def open(self, path, width, height=900):
        self.send(
            "Emulation.setDeviceMetricsOverride",
            width=width,
            height=height,
            deviceScaleFactor=1,
            mobile=False,
        )
        self.events.clear()
        self.send("Page.navigate", url=path.as_uri())
        if not self.heard("Page.loadEventFired"):
            self._until(lambda message: message.get("method") == "Page.loadEventFired")

    def evaluate(self, expression):
        reply = self.send("Runtime.evaluate", expression=expression, returnByValue=True)
        assert "exceptionDetails" not in reply, reply
        return reply["result"].get("value")

    def drag(self, start, end):
        for kind, (x, y) in (("mousePressed", start), ("mouseMoved", end), ("mouseReleased", end)):
            self.send("Input.dispatchMouseEvent", type=kind, x=x, y=y, button="left", buttons=1, clickCount=1)

    def heard(self, *methods):
        return [event["params"] for event in self.events if event.get("method") in methods]

    def _until(self, wanted):
        while True:
            while b"\0" not in self._unread:
                assert select.select([self._process.stdout], [], [], 120)[0], "Chromium does not answer"
                data = self._process.stdout.read(1 << 20)
                assert data, "Chromium has ended"
                self._unread += data
            text, _, self._unread = self._unread.partition(b"\0")
            self.events.append(json.loads(text))
            if wanted(self.events[-1]):
                return self.events[-1]


@contextmanager
def open_tab(profile):
    assert CHROMIUM, "install chromium to run the browser test"
    # Chromium listens on descriptor 3 and answers on 4.
    launch = ["sh", "-c", 'exec "$@" 3<&0 4>&1 >&2 </dev/null', "sh", CHROMIUM]
    with subprocess.Popen(
        [*launch, *_FLAGS, f"--user-data-dir={profile}"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        bufsize=0,
        env={**os.environ, "HOME": str(profile)},
        start_new_session=True,
    ) as process:
        try:
            yield Tab(process)
        finally:
            os.killpg(process.pid, signal.SIGKILL)
