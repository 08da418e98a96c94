"""Draw the README's picture from the files that `bigfam demo` wrote in this folder."""

from dataclasses import replace
from pathlib import Path

import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from bigfam.io.stores.model import read_model
from bigfam.report.export import SETTINGS, draw
from bigfam.report.page import figures_of

labels = pd.read_csv("demo.cohort.truth.tsv", sep="\t")["population"].to_numpy(dtype=object)
figures = figures_of(read_model("demo"), labels)
matplotlib.rcParams.update(SETTINGS)
canvas = Figure(figsize=(9, 3.4), layout="constrained")
left, right = canvas.subplots(1, 2)
draw(left, replace(figures["plain"], title="Plain PCA finds three large sibships"), legend=False)
draw(right, replace(figures["scores"], title="bigfam finds the four populations"))
canvas.savefig(Path(__file__).parents[1] / "docs/figures/demo.png", dpi=100)
