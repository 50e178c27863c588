"""Chromium, driven through its debugging pipe with a real mouse and keyboard."""

import json
import os
import select
import shutil
import subprocess
import time
from contextlib import contextmanager

import pytest

_FLAGS = (
    "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update "
    "disable-sync disable-extensions remote-debugging-pipe window-size=1000,800 disable-default-apps "
    "disable-component-extensions-with-background-pages no-startup-window"
)
_PATIENCE = 60  # seconds


@contextmanager
def browser(profile):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None or os.name != "posix":
        pytest.skip("chromium is not on PATH")
    flags = [*_FLAGS.split(), f"user-data-dir={profile}", *(["no-sandbox"] if os.geteuid() == 0 else [])]
    # Chromium reads commands from descriptor 3, and answers on 4.
    command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh", chromium, *(f"--{f}" for f in flags)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as process:
        try:
            yield Page(process)
        finally:
            process.terminate()


class Page:
    def __init__(self, process):
        self.process, self.unread, self.sent, self.events, self.session = process, b"", 0, [], {}
        target = self.send("Target.createTarget", url="about:blank")["targetId"]
        self.session = self.send("Target.attachToTarget", targetId=target, flatten=True)
        for domain in ("Runtime", "Log"):
            self.send(f"{domain}.enable")

    def send(self, method, **params):
        self.sent += 1
        message = {"id": self.sent, "method": method, "params": params, **self.session}
        self.process.stdin.write(json.dumps(message).encode() + b"\0")
        while True:
            while b"\0" not in self.unread:
                assert select.select([self.process.stdout], [], [], _PATIENCE)[0], f"no answer to {method}"
                chunk = self.process.stdout.read(2**16)
                assert chunk, "Chromium has ended"
                self.unread += chunk
            text, _, self.unread = self.unread.partition(b"\0")
            if (answer := json.loads(text)).get("id") == self.sent:
                assert "error" not in answer, answer
                return answer["result"]
            self.events.append(answer)

    @property
    def errors(self):
        """Exceptions, and what the page was refused, such as a request to the network."""
        return [e["params"] for e in self.events if e.get("method") in ("Runtime.exceptionThrown", "Log.entryAdded")]

    def value(self, script):
        answer = self.send("Runtime.evaluate", expression=script, returnByValue=True, awaitPromise=True)
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def wait(self, script):
        deadline = time.monotonic() + _PATIENCE
        while not (value := self.value(script)):
            assert time.monotonic() < deadline and not self.errors, (script, self.errors)
            time.sleep(0.05)
        return value

    def open(self, path):
        self.send("Page.navigate", url=path.as_uri())
        self.wait(f"location.href == {json.dumps(path.as_uri())} && document.readyState == 'complete'")

    def text(self, selector):
        return self.value(f"[...document.querySelectorAll({json.dumps(selector)})].map(node => node.textContent)")

    def place(self, selector, across=0.5, down=0.5):
        """The pixel at these shares of an element's width and height."""
        box = self.value(f"document.querySelector({json.dumps(selector)}).getBoundingClientRect().toJSON()")
        return {"x": box["x"] + across * box["width"], "y": box["y"] + down * box["height"]}

    def point(self, place):
        self.send("Input.dispatchMouseEvent", type="mouseMoved", **place)

    def drag(self, start, stop, *, shift=False):
        held = {"button": "left", "modifiers": 8 if shift else 0}
        self.point(start)
        self.send("Input.dispatchMouseEvent", type="mousePressed", clickCount=1, **held, **start)
        if stop != start:
            self.send("Input.dispatchMouseEvent", type="mouseMoved", **held, **stop)
        self.send("Input.dispatchMouseEvent", type="mouseReleased", clickCount=1, **held, **stop)

    def click(self, selector, *shares):
        self.drag(*[self.place(selector, *shares)] * 2)

    def enter(self, selector, text):
        self.value(f"document.querySelector({json.dumps(selector)}).select()")
        self.send("Input.insertText", text=text)
        self.send("Input.dispatchKeyEvent", type="keyDown", key="Enter", text="\r", windowsVirtualKeyCode=13)
