"""Headless Chromium, which can reach nothing but files and loopback."""

import json
import os
import re
import shutil
import subprocess
from urllib.parse import unquote

import pytest

FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --no-proxy-server --dump-dom"
)
# A frame around a page, which runs some steps on it and prints what they return.
FRAME = """<!doctype html><meta charset="utf-8"><pre id="found"></pre><script>
function inspect(page) {
  const all = (selector, within = page) => [...within.querySelectorAll(selector)];
  const text = element => element.innerText.replace(/\\s+/g, " ").trim();
  const rows = id => all(`#${id} tbody tr`).map(row => all("td:not(.bar)", row).map(text));
  const press = (id, label) => all(`#${id} button`).find(each => text(each) === label).click();
  found.textContent = encodeURIComponent(JSON.stringify((() => { STEPS })()));
}
</script><iframe src="PAGE" width="1100" onload="inspect(this.contentDocument)"></iframe>"""


def browsed(url, folder, *flags):
    """The document, once the browser has run it."""
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    if not browser:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs chromium on the PATH")
    flags = [*FLAGS.split(), *flags, "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    flags += [f"--user-data-dir={folder / 'profile'}", *["--no-sandbox"] * (os.geteuid() == 0)]
    return subprocess.run([browser, *flags, url], capture_output=True, timeout=120).stdout.decode()


def inspected(page, steps):
    """What some JavaScript returns of the page in a file. It has the helpers of FRAME."""
    frame = page.with_name("inspector.html")
    frame.write_text(FRAME.replace("PAGE", page.name).replace("STEPS", steps))
    document = browsed(frame.as_uri(), page.parent, "--allow-file-access-from-files")
    found = re.search(r'<pre id="found">(.+?)</pre>', document)
    assert found, document
    return json.loads(unquote(found[1]))
