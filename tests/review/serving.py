"""A review server on a thread, and Debian's Chromium with no way to reach anything but loopback."""

import http.client
import json
import threading
from contextlib import closing, contextmanager
from urllib.parse import urlencode, urlsplit

from playwright.sync_api import sync_playwright

from tests.analytics.browser import CHROMIUM
from vinbatch.review.server import open_server

_FLAGS = ["--no-proxy-server", "--disable-gpu", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]


class Client:
    """Makes requests as the page does."""

    def __init__(self, link):
        self.link = link
        self.port, self.base = urlsplit(link).port, urlsplit(link).path

    def request(self, path, body=None, headers=None):
        """Return the status and the body of the answer. The path is sent as it is."""
        with closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=120)) as connection:
            connection.request("GET" if body is None else "POST", path, body, headers or {})
            answer = connection.getresponse()
            return answer.status, answer.read()

    def get(self, name, **query):
        status, body = self.request(f"{self.base}api/{name}?{urlencode(query)}")
        return status, body if status == 200 and name == "picture" else json.loads(body)

    def post(self, name, /, **fields):
        status, body = self.request(f"{self.base}api/{name}", json.dumps(fields))
        return status, json.loads(body)


@contextmanager
def serve(target):
    with open_server(target, run_flags=["--workers=0"]) as server:
        thread = threading.Thread(target=server.serve)
        thread.start()
        try:
            yield Client(server.link)
        finally:
            server.stop()
            thread.join()


@contextmanager
def launch_browser():
    assert CHROMIUM, "install chromium to run the browser tests"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=_FLAGS)


class Tab:
    """A tab at laptop size. `errors` holds what its console reports, and requests to other places."""

    def __init__(self, browser, link, width=1366, height=657):
        self.page = page = browser.new_page(viewport={"width": width, "height": height})
        self.errors = []
        page.on("console", lambda line: line.type in ("error", "warning") and self.errors.append(line.text))
        page.on("pageerror", lambda error: self.errors.append(str(error)))
        page.on("request", lambda sent: sent.url.startswith(link) or self.errors.append(sent.url))
        page.goto(link)
        self.wait("state.picture")

    def wait(self, condition):
        """Wait until an expression of the page's `state` is true."""
        self.page.evaluate(f"""async () => {{
            const {{ state }} = await import("./state.js");
            const end = Date.now() + 120000;
            while (!({condition})) {{
                if (Date.now() > end) throw new Error(`timed out: ${{document.body.innerText}}`);
                await new Promise((resolve) => setTimeout(resolve, 5));
            }}
        }}""")

    def press(self, *keys):
        for key in keys:
            self.page.keyboard.press(key)

    def go_to(self, frame):
        self.page.fill("#frame", str(frame))
        self.press("Enter")
        self.wait(f"state.picture.frame === {frame}")

    def on_screen(self, x, y):
        """Return where the middle of a pixel of the picture is in the window."""
        script = """async ([x, y]) => {
            const { toPicture } = await import("./viewer.js");
            const [from, to] = [toPicture(0, 0), toPicture(1, 1)];
            const { left, top } = document.getElementById("viewer").getBoundingClientRect();
            return [left + (x + 0.5 - from.x) / (to.x - from.x), top + (y + 0.5 - from.y) / (to.y - from.y)];
        }"""
        return self.page.evaluate(script, [x, y])

    def drag(self, start, end=None):
        """Drag between two pixels of the picture, or click one."""
        mouse = self.page.mouse
        mouse.move(*self.on_screen(*start))
        mouse.down()
        mouse.move(*self.on_screen(*end or start), steps=4)
        mouse.up()
