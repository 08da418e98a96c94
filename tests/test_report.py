import base64
import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from helpers import ok, write_bed, written_scores

import bigfam

pytestmark = pytest.mark.slow

BROWSER = shutil.which("chromium") or shutil.which("chromium-browser")
needs_browser = pytest.mark.skipif(not BROWSER, reason="Chromium is not on PATH")
HOSTILE = "</script><img/src=x/onerror=alert(1)>{{7*7}}$\\x$&amp;"
# Appended to a copy of the page: sweeps the pointer over the scores, changes an axis, and reports.
PROBE = """<script>
const canvas = document.querySelector("#scores canvas"), box = canvas.getBoundingClientRect(), seen = new Set();
const inked = (c) =>
  c.getContext("2d").getImageData(0, 0, c.width, c.height).data.filter((v, at) => at % 4 == 3 && v).length;
for (let x = 0; x < box.width; x += 6) for (let y = 0; y < box.height; y += 6) {
  canvas.dispatchEvent(new MouseEvent("mousemove", {clientX: box.left + x, clientY: box.top + y}));
  if (!document.getElementById("tip").hidden) seen.add(document.getElementById("tip").textContent);
}
const before = canvas.toDataURL(), choice = document.querySelectorAll("#axes select")[1];
choice.selectedIndex = 2;
choice.dispatchEvent(new Event("change"));
document.title = JSON.stringify({seen: [...seen], redrawn: before != canvas.toDataURL(), images: document.images.length,
  ink: [...document.querySelectorAll("canvas")].map(inked), elements: document.querySelectorAll("*").length,
  legend: document.querySelector("#scores .legend").textContent});
</script>"""


def rendered(path):
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", f"--user-data-dir={Path('profile').resolve()}"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    command = [BROWSER, *flags, "--dump-dom", Path(path).resolve().as_uri()]
    return subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout


def probed(path):
    page = re.sub(r'<meta http-equiv="Content-Security-Policy"[^>]*>', "", Path(path).read_text())
    Path("probe.html").write_text(page.replace("</body>", PROBE + "</body>"))
    return json.loads(html.unescape(re.search("<title>(.*?)</title>", rendered("probe.html"))[1]))


@pytest.fixture
def hostile(cohort, here):
    """IDs and labels that would be markup, a duplicate, and a wrong father."""
    iid, g = [f"{HOSTILE}{at}" for at in range(301)], cohort.g.copy()
    a, b, c, d = np.flatnonzero(cohort.family == 0)[:4]
    g[:, b] = g[:, a]
    write_bed("c.bed", g, iid=iid, fid=["0"] * 301, father=[iid[d] if at == c else "0" for at in range(301)])
    Path("labels.tsv").write_text(
        "".join(f"{name}\t{HOSTILE}{label}\n" for name, label in zip(iid, cohort.truth["population"], strict=True))
    )
    ok("pca", "c.bed", "--out", "run", "--labels", "labels.tsv")
    return iid, (a, b), (c, d)


def test_the_page_answers_its_questions(hostile):
    _, twins, wrong = hostile
    page = Path("run.html").read_text()
    for part in (
        "Use PC1 to PC3 as covariates",
        "Tracy–Widom",
        "identical twins:</b> 1.",
        "for 301 samples",
        "Biometrics 74",
    ):
        assert part in page
    assert not re.search(r"(src|href)=.?(http|//)|<img|@import", page)
    model = bigfam.open_model("run")
    conflicts = dict(
        zip(map(frozenset, model["conflict_sample"].values), model["conflict_expected"].values, strict=True)
    )
    assert (conflicts[frozenset(twins)], conflicts[frozenset(wrong)]) == (0, 0.25)
    cloud = json.loads(re.search('id="figures">(.*?)</script>', page)[1])["scores"]["cloud"]
    steps = np.frombuffer(base64.b64decode(cloud["values"]), "<u2").reshape(10, -1).T / 65535
    np.testing.assert_allclose(
        cloud["low"] + steps * np.subtract(cloud["high"], cloud["low"]), written_scores("run"), atol=1e-4
    )


@needs_browser
def test_in_a_browser(hostile):
    assert rendered("run.html").count("<canvas") == 7  # under the page's own security policy
    found = probed("run.html")
    assert min(found["ink"]) > 15_000
    assert found["redrawn"]
    assert found["images"] == 0
    assert HOSTILE + "pop4" in found["legend"]
    assert len(found["seen"]) > 50
    assert set(found["seen"]) <= {f"0 {name}" for name in hostile[0]}


@needs_browser
def test_a_large_cohort_is_drawn_as_densities(here):
    ds = bigfam.simulate(30_000, 1000, n_populations=4, fst=0.05, model="fast")
    bigfam.write_report(bigfam.pca(ds, n_components=3, relatives="none"), "big", figures="png")
    found = probed("big.html")
    assert "densities" in found["legend"]
    assert found["elements"] < 500
    assert found["seen"]
    assert Path("big.html").stat().st_size < 300_000


@pytest.mark.parametrize(("kind", "mark"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")])
def test_the_report_is_made_again_with_figures(hostile, kind, mark):
    first = Path("run.html").read_text()
    ok("report", "run.model.zarr", "--labels", "labels.tsv", "--figures", kind)
    assert Path("run.html").read_text() == first
    assert [path.read_bytes().startswith(mark) for path in Path().glob(f"run.*.{kind}")] == [True] * 7


def test_warnings_appear_in_the_terminal_and_on_the_page(here):
    bigfam.simulate(300, 6000, n_populations=1, families={"sibs12": 1}, model="fast", out="c.bed")
    warned = ok("pca", "c.bed", "--out", "run", "--method", "naive").err.splitlines()[0].removeprefix("Warning: ")
    assert warned.startswith("PC1: family 1 (12 members")
    assert warned in html.unescape(Path("run.html").read_text())
