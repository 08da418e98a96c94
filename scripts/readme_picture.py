"""Draw the README's pictures from the files that `bigfam demo` wrote in the current folder.

It writes demo.png and report.png in docs/figures, and needs Chromium on PATH.
"""

import shutil
from dataclasses import replace
from pathlib import Path

import matplotlib
import pandas as pd
from matplotlib.figure import Figure
from playwright.sync_api import sync_playwright

from bigfam.io.stores.model import read_model
from bigfam.report.export import SETTINGS, draw
from bigfam.report.page import figures_of
from bigfam.report.sample_facts import sample_points

FOLDER = Path(__file__).parents[1] / "docs/figures"
labels = pd.read_csv("demo.cohort.truth.tsv", sep="\t")["population"].to_numpy(dtype=object)
model = read_model("demo")
figures = figures_of(model, sample_points(model, labels))
matplotlib.rcParams.update(SETTINGS)
canvas = Figure(figsize=(9, 3.4), layout="constrained")
left, right = canvas.subplots(1, 2)
draw(left, replace(figures["plain"], title="Plain PCA finds three large sibships"), legend=False)
draw(right, replace(figures["scores"], title="bigfam finds the four populations"))
canvas.savefig(FOLDER / "demo.png", dpi=100)

with sync_playwright() as driver:
    page = driver.chromium.launch(executable_path=shutil.which("chromium")).new_page()
    page.set_viewport_size({"width": 1160, "height": 860})
    page.goto(Path("demo.html").resolve().as_uri())
    page.wait_for_selector("body[data-drawn]")
    page.screenshot(path=FOLDER / "report.png")
