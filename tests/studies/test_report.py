"""The report, in a real browser."""

import base64
import json
import os
import re
import shutil
import subprocess
from urllib.parse import unquote
from xml.etree import ElementTree

import pytest

from tests.studies.study_support import study, table, written

NAMES = ["<script>", "_$x^$ & </td><img src=x>", "=1+1"]
STUDY = f"""
title = "</title><script>document.title = 'ran'</script>"
measure = "gap"
run = {{ dimension = 4, agents = 4, problem = "huber", max-iter = 30 }}
methods = [
    {{ name = '{NAMES[0]}', grid.seed = [0, 1] }},
    {{ name = '{NAMES[1]}', method = "disgrem" }},
    {{ name = '{NAMES[2]}', x0 = "start.txt" }},
]
"""
# Opens the report in a frame, and writes down what the browser made of it.
PROBE = """<!DOCTYPE html><link rel="icon" href="data:,"><pre id="found"></pre><script>
function look(frame) {
  const page = frame.contentDocument;
  document.getElementById("found").textContent = encodeURIComponent(JSON.stringify({
    title: page.title,
    scripts: page.scripts.length,
    cells: [...page.querySelectorAll("td")].map(cell => cell.innerText),
    widths: [...page.images].map(image => image.naturalWidth),
    fetched: frame.contentWindow.performance.getEntriesByType("resource").map(item => item.name),
    links: [...page.querySelectorAll("[src], [href]")].map(
      item => (item.getAttribute("src") ?? item.getAttribute("href")).slice(0, 5)),
  }));
}
</script><iframe src="out/report.html" onload="look(this)"></iframe>"""
FLAGS = """--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
--disable-component-update --disable-sync --disable-dev-shm-usage --allow-file-access-from-files
--enable-logging=stderr --dump-dom"""


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    """A finished study, whose last run failed on a start of the wrong length."""
    folder = tmp_path_factory.mktemp("report")
    written(folder, "1 2", "start.txt")
    study(path := written(folder, STUDY), code=1)
    return path


def browse(page):
    """Return the page's document once it has loaded, and its console's messages."""
    if (chromium := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs chromium on the path")
    command = [chromium, *FLAGS.split(), f"--user-data-dir={page.parent / 'profile'}"]
    command += ["--host-resolver-rules=MAP * ~NOTFOUND", *["--no-sandbox"] * (os.geteuid() == 0)]
    ended = subprocess.run(
        [*command, page.as_uri()], capture_output=True, text=True, timeout=180, check=True
    )
    return ended.stdout, [line for line in ended.stderr.splitlines() if "CONSOLE" in line]


def test_a_browser_loads_it_offline_and_shows_names_as_text(file):
    # The probe's own message shows that the console is heard. The page's policy would log a fetch.
    probe = written(file.parent, PROBE + "<script>console.error('heard')</script>", "probe.html")
    document, console = browse(probe)
    found = json.loads(unquote(re.search(r'id="found">(.*?)</pre>', document)[1]))
    assert len(console) == 1, console
    assert "heard" in console[0]
    assert found["title"] == "</title><script>document.title = 'ran'</script>"
    assert found["scripts"] == 0
    assert set(NAMES) <= set(found["cells"])
    assert any("start.txt has 2 entries" in cell for cell in found["cells"])
    assert len(found["widths"]) == 9
    assert min(found["widths"]) > 300
    assert found["fetched"] == []
    assert all(link.startswith(("#", "data:")) for link in found["links"])


def test_names_are_plain_text_in_every_figure_and_in_the_table(file):
    images = re.findall(r'base64,([^"]+)"', (file.parent / "out/report.html").read_text())
    assert images
    for image in images:
        texts = ElementTree.fromstring(base64.b64decode(image)).iterfind(".//{*}text")
        assert set(NAMES) <= {text.text for text in texts}
    assert [row["method"] for row in table(file)] == [NAMES[0], NAMES[0], NAMES[1], "'=1+1"]
