"""The text, data and size of the HTML reports, and their figures as files. test_browser.py tests how they are drawn."""

import base64
import html
import json
import re
import zlib
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import bed_reader
import numpy as np
import pytest
from breeding import Breeder, calls
from helpers import ok, random_calls, write_bed, written_scores
from markup_cohort import N_SAMPLES, run_with_markup

import bigfam
from bigfam.data.cohort import text_array
from bigfam.io.stores.model import read_model
from bigfam.report import page_data
from bigfam.report.clouds import colour_by_label
from bigfam.report.family_drawing import family_drawings
from bigfam.report.page import write_page
from bigfam.report.sample_facts import sample_points
from bigfam.report.sample_figures import within_figures
from bigfam.utils.words import plural

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def run(cohort, tmp_path_factory):
    return run_with_markup(cohort, tmp_path_factory.mktemp("markup"))


def text_of(path):
    """Return the text that a report shows, without its markup and scripts."""
    body = Path(path).read_text().partition("<body>")[2].partition("<noscript>")[0]
    return " ".join(html.unescape(re.sub("<[^>]*>", "", body)).split())


def test_the_report_gives_the_recommendation_and_each_fault_of_the_cohort(run):
    text = text_of(run.folder / "run.html")
    for phrase in (
        "Use PC1 to PC3 as covariates",
        "identical twins: 1 pair.",
        "1 duplicate, ",
        "by kinship adjusted for ancestry",
        "These scores are by family-average projection",
        "1 contradicted",
        "1 not as stated",
        f"not that of the chromosomes: {run.ids[run.child]}. ",
        "4 groups, each fitted alone",
        "separately within 4 groups",
        "Biometrics 74",
    ):
        assert phrase in text
    assert not re.search(r"\b1 (pair|sample|variant|group|warning)s|\b1 families", text)


def test_the_report_loads_nothing_from_elsewhere(run):
    assert not re.search(r"(src|href)=.?(http|//)|<img|@import", (run.folder / "run.html").read_text())


def test_only_the_sections_that_show_something_are_open(run):
    open_sections = re.findall(r'id="(\w+)" open', (run.folder / "run.html").read_text())
    assert open_sections == ["components", "within", "groups", "related", "pedigree", "sexes"]


def test_the_model_has_the_expected_kinship_of_each_conflict_with_the_pedigree(run):
    model = bigfam.open_model(run.folder / "run")
    pairs = map(frozenset, model["conflict_sample"].values)
    expected_kinship = dict(zip(pairs, model["conflict_expected"].values, strict=True))
    assert expected_kinship[frozenset(run.duplicates)] == 0
    assert expected_kinship[frozenset((run.child, run.stated_father))] == 0.25


def test_the_scores_in_the_report_are_those_that_were_written(run):
    figure_data = json.loads(re.search('id="figures">(.*?)</script>', (run.folder / "run.html").read_text())[1])
    cloud = figure_data["figures"]["scores"]["cloud"]
    columns = []
    for encoded_bins, edges in zip(cloud["values"], cloud["bin_edges"], strict=True):
        bins = np.frombuffer(zlib.decompress(base64.b64decode(encoded_bins["data"])), "<u2")
        columns.append(np.interp(bins, [0, 65535], edges))
    np.testing.assert_allclose(np.transpose(columns), written_scores(run.folder / "run"), atol=1e-4)


def test_up_to_56_groups_differ_in_style_from_each_other_and_from_the_background():
    colouring = colour_by_label("group", text_array(["", *range(56)]), "no label")
    assert [label for _, label in colouring.legend] == [*map(str, range(56)), "no label"]
    assert len({colouring.style(code) for code in colouring.codes}) == 57


def test_a_noun_agrees_with_its_count():
    assert [plural(1, "family"), plural(1200, "family"), plural(0, "pair")] == ["1 family", "1,200 families", "0 pairs"]


@pytest.mark.parametrize("spread", [0, 0.01])
def test_each_score_of_a_large_cohort_lies_in_its_bin_and_dense_clusters_get_narrow_bins(spread):
    rng = np.random.default_rng(0)
    values = np.concatenate([rng.normal(0, spread, 30_000), rng.uniform(-1, 3, 50)])
    edges, encoded = page_data._quantise(values)
    bins = np.frombuffer(zlib.decompress(base64.b64decode(encoded["data"])), np.uint8).astype(int)
    low, high = np.array(edges)[[bins, bins + 1]]
    assert ((low - 1e-12 <= values) & (values <= high + 1e-12)).all()
    assert (high - low).max() < 4 / 127
    assert np.median(high - low) < 4 / 5000


@pytest.mark.parametrize("id_bytes", [4, 16])
def test_the_report_of_half_a_million_samples_is_under_10_mb(run, here, id_bytes):
    """Scores, IDs and labels are random, so they hardly compress, and there are more components than can be kept."""
    model, n, n_pairs, rng = read_model(str(run.folder / "run")), 500_000, 100_000, np.random.default_rng(0)
    # Enlarge every array by drawing from the small model, and then replace those that the report embeds.
    draws = {"samples": rng.integers(0, N_SAMPLES, n), "pairs": rng.integers(0, len(model["pair_sample"]), n_pairs)}
    arrays = {name: (dims, values[draws.get(dims[0], slice(None))]) for name, (dims, values) in model.arrays.items()}
    random_values = {name: rng.normal(size=arrays[name][1].shape) for name in arrays if name.endswith("_score")}
    random_values |= {
        "sample_id": text_array(re.findall("." * 2 * id_bytes, rng.bytes(id_bytes * n).hex())),
        "sample_family": np.where(rng.random(n) < 0.3, rng.integers(1, 60_000, n), 0),
        "sample_call_rate": rng.uniform(0.9, 1, n),
        "pair_sample": rng.integers(0, n, (n_pairs, 2)),
    }
    arrays |= {name: (arrays[name][0], values) for name, values in random_values.items()}
    labels = text_array(range(30))[rng.integers(0, 30, n)]
    write_page(here / "big.html", "run", replace(model, arrays=arrays), labels, None, [])
    assert Path("big.html").stat().st_size < 10e6


def test_the_report_command_repeats_the_report_of_pca_and_saves_its_figures(run, here):
    ok("report", run.folder / "run", "--labels", run.folder / "labels.tsv", "--out", "again", "--figures", "png")
    assert Path("again.html").read_text() == (run.folder / "run.html").read_text()
    assert [path.read_bytes().startswith(b"\x89PNG") for path in Path().glob("again.*.png")] == [True] * 13


@pytest.mark.parametrize(("file_format", "first_bytes"), [("svg", b"<?xml"), ("pdf", b"%PDF")])
def test_write_report_saves_figures_in_vector_formats(run, here, file_format, first_bytes):
    fit = bigfam.pca(run.folder / "c.bed", n_components=2, relatives="none", solver="randomized", chr="1-2")
    bigfam.write_report(fit, "again", figures=file_format)
    assert [path.read_bytes().startswith(first_bytes) for path in Path().glob(f"again.*.{file_format}")] == [True] * 3


def test_relate_writes_a_report_but_does_not_replace_that_of_a_fit(cohort, here):
    ok("relate", cohort.bed, "--out", "run")
    assert "78 pairs of relatives." in text_of("run.html")
    ok("pca", cohort.bed, "--out", "run", "--relatives", "none")
    assert "run.relatives.html" in ok("relate", cohort.bed, "--out", "run", "--relatives", "fid").out
    assert "Ancestry scores" in text_of("run.html")


def test_a_warning_appears_in_the_terminal_and_in_the_report(here):
    bigfam.simulate(300, 6000, n_populations=1, families={"sibs12": 1}, model="fast", out="c.bed")
    warning = ok("pca", "c.bed", "--out", "run", "--method", "naive").err.splitlines()[0].removeprefix("Warning: ")
    assert warning.startswith("PC1: family 1 (12 members")
    assert warning in text_of("run.html")


@pytest.fixture(scope="module")
def swapped(cohort, tmp_path_factory):
    """Run `relate` after the children of two trios have exchanged genotypes. Return the report and the two trios."""
    folder, columns = tmp_path_factory.mktemp("swapped"), bed_reader.open_bed(cohort.bed).properties
    ids, calls = columns["iid"].tolist(), cohort.g.copy()
    children = np.flatnonzero(np.isin(columns["father"], ids))[:2]
    calls[:, children] = calls[:, children[::-1]]
    bed_reader.to_bed(folder / "c.bed", calls.T, columns)
    (folder / "remove").write_text(
        f"unknown\n{ids[np.argmax(cohort.family == 0)]}\n"
    )  # its warning is the first to be given
    ok("relate", folder / "c.bed", "--remove", folder / "remove", "--out", folder / "run")
    return folder / "run.html", [[columns[name][child] for name in ("iid", "father", "mother")] for child in children]


def test_a_swap_is_the_first_warning_and_stands_above_the_main_figure(swapped):
    text = text_of(swapped[0])
    assert "What needs a decision Exchanging" in text
    order = ["The genotypes contradict", "Pairs, by the genome", "Other warnings", "not in the cohort"]
    assert sorted(order, key=text.index) == order


def test_duplicates_need_a_decision(run):
    assert "What needs a decision Identical genotypes under different IDs" in text_of(run.folder / "run.html")


def test_a_contradicted_family_is_drawn_as_stated_and_as_observed(swapped):
    path, (first_trio, second_trio) = swapped

    def drawn(svg):
        """Return the pairs of samples that a drawing joins, each sample's height, and the filled samples."""
        symbols = ElementTree.fromstring(svg).findall("g")
        name_at = {re.search(r"\((.*)\)", g.get("transform"))[1]: g.get("data-sample") for g in symbols}
        name_at = {tuple(map(float, place.split(","))): name for place, name in name_at.items()}
        ends = (re.findall(r"([\d.]+),([\d.]+)", line.get("d")) for line in ElementTree.fromstring(svg).findall("path"))
        pairs = {frozenset(name_at[tuple(map(float, each[end]))] for end in (0, -1)) for each in ends}
        filled = {g.get("data-sample") for g in symbols if "suspect" in g.get("class")}
        return pairs, {name: y for (_, y), name in name_at.items()}, filled

    def links(child, parents):
        return {frozenset((child, parent)) for parent in parents}

    (stated, height, filled), (observed, *_) = map(
        drawn, re.findall('<svg [^>]*role="img".*?</svg>', path.read_text(), re.S)
    )
    assert stated == links(first_trio[0], first_trio[1:]) | links(second_trio[0], second_trio[1:])
    assert observed == links(first_trio[0], second_trio[1:]) | links(second_trio[0], first_trio[1:])
    assert filled == {first_trio[0], second_trio[0]} and height[first_trio[0]] > height[first_trio[1]]


def test_the_header_and_the_summary_count_the_same_variants(here):
    calls = random_calls(0, 3000, 80, missing=0)
    calls[1:1000:2] = calls[:1000:2]  # pruning drops 500 of these
    for command, n_used, other_count in (("relate", "3,000", "2,500 of those used"), ("pca", "2,500", "uses 3,000")):
        ok(command, write_bed("c.bed", calls), "--prune-r2", 0.5, "--out", command)
        text = text_of(f"{command}.html")
        assert f"· {n_used} variants" in text and f"{n_used} of 3,000 used" in text and other_count in text


def test_a_group_of_within_is_first_shown_on_the_component_that_has_a_warning(run):
    model = read_model(str(run.folder / "run"))
    groups = [replace(model.fit.within[0], recommended=[1], flagged=[4])]
    model = replace(model, summary=replace(model.summary, fit=replace(model.fit, within=groups)))
    cloud = within_figures(model, sample_points(model))["within1"].cloud
    assert cloud.first_axes == (0, 3) and cloud.axis_notes == ["recommended", "", "", "has a warning"]


def test_a_stranger_in_a_large_sibship_is_the_suspect_and_only_its_lines_are_drawn(here):
    breeder = Breeder(0.02)
    father, mother = breeder.people(2, 0)
    people = [breeder.child(father, mother) for _ in range(15)] + breeder.people(85, 0)
    parents = {side: [side] * 16 + ["0"] * 84 for side in ("father", "mother")}  # s15 is stated to be a sibling too
    ok("pca", write_bed("c.bed", calls(people), fid=["0"] * 100, **parents), "-k", 2, "--out", "run")
    (drawing,), _ = family_drawings(read_model("run"))
    (_, symbols, stated), (_, _, observed) = drawing.panels
    assert drawing.suspect_names == ["s15"] and len(symbols) + drawing.n_not_drawn == 16
    assert [link.differs and "s15" in link.description for link in stated] == [True] * (len(symbols) - 1)
    assert observed == []
