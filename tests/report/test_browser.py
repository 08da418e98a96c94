"""The reports as Chromium draws them, under their own Content-Security-Policy, at laptop and phone widths."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import ok, random_calls, table, write_bed, written_scores
from humans import person, sites
from markup_cohort import MARKUP, run_with_markup

import bigfam

BROWSER = shutil.which("chromium") or shutil.which("chromium-browser")
playwright = pytest.importorskip("playwright.sync_api", reason="Playwright drives the browser")
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not BROWSER, reason="Chromium is not on PATH")]

LAPTOP = {"width": 1280, "height": 900}
PHONE = {"width": 390, "height": 800}
# A JavaScript function that counts the pixels of a canvas whose red and blue differ. That leaves out everything grey:
# the axes, the background category and the dimmed points.
COUNT_COLOURED_PIXELS = """canvas => {
  const rgba = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data;
  let count = 0;
  for (let i = 0; i < rgba.length; i += 4) count += rgba[i + 3] > 0 && Math.abs(rgba[i] - rgba[i + 2]) > 30;
  return count;
}"""


@pytest.fixture(scope="module")
def browser():
    with playwright.sync_playwright() as driver:
        chromium = driver.chromium.launch(executable_path=BROWSER, args=["--disable-quic"])
        yield chromium
        chromium.close()


@pytest.fixture
def open_report(browser):
    """A function that opens a report. Any script error, dialog or network request fails the test."""
    problems = []

    def open_page(path, viewport=LAPTOP):
        page = browser.new_page(viewport=viewport, permissions=["clipboard-read", "clipboard-write"])
        for event in ("pageerror", "dialog"):
            page.on(event, lambda problem: problems.append(str(problem)))
        page.on("console", lambda message: message.type != "error" or problems.append(message.text))
        page.on("request", lambda request: request.url.startswith(("file:", "blob:")) or problems.append(request.url))
        page.goto(Path(path).resolve().as_uri())
        page.wait_for_selector("body[data-drawn]")
        return page

    yield open_page
    for context in browser.contexts:
        context.close()
    assert problems == []


def coloured_pixels(page):
    """Return the number of coloured pixels in the plot of scores."""
    return page.locator("#scores .frame canvas").evaluate(COUNT_COLOURED_PIXELS)


def scores_image(page):
    """Return the plot of scores as an encoded image, to compare with another."""
    return page.locator("#scores .frame canvas").evaluate("canvas => canvas.toDataURL()")


@pytest.fixture(scope="module")
def run(cohort, tmp_path_factory):
    """The reports of pca, relate and project on a cohort whose IDs and labels hold markup."""
    folder = tmp_path_factory.mktemp("reports")
    pca_run = run_with_markup(cohort, folder)
    ok("relate", folder / "c.bed", "--out", folder / "related")
    ok("project", folder / "run", folder / "c.bed", "--labels", folder / "labels.tsv", "--out", folder / "projected")
    return pca_run


def test_each_report_starts_with_its_conclusion_and_main_figure_and_draws_every_figure(run, open_report):
    for name, main_figure in (("run", "scores"), ("related", "segments"), ("projected", "scores")):
        for viewport in (LAPTOP, PHONE):
            page = open_report(run.folder / f"{name}.html", viewport)
            conclusion, plot = (page.locator(css).bounding_box() for css in ("#conclusion", f"#{main_figure} .frame"))
            # Only the warnings that need a decision may come between the conclusion and the main figure.
            warnings_height = sum(each.bounding_box()["height"] + 60 for each in page.locator("#warnings").all())
            assert conclusion["y"] < plot["y"] - warnings_height < (300 if viewport is LAPTOP else 450)
            page.get_by_label("Find").fill(run.ids[run.child])
            # Open every section, and wait two frames for its figures to be drawn.
            page.locator("details").evaluate_all("sections => sections.forEach(section => section.open = true)")
            page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
            assert page.evaluate("document.documentElement.scrollWidth") == viewport["width"]
            assert min(page.locator(".frame canvas").evaluate_all(f"all => all.map({COUNT_COLOURED_PIXELS})")) > 100
            assert page.locator("img").count() == 0  # the one in MARKUP
            page.close()


def test_one_new_sample_is_drawn_in_front_of_the_panel(open_report, here):
    ok("project", "1000g", write_bed("c.bed", person("GBR", 0)[:, None], **sites()), "--out", "one")
    page = open_report("one.html")
    count_dark = COUNT_COLOURED_PIXELS.replace(
        "> 0 && Math.abs(rgba[i] - rgba[i + 2]) > 30", "> 200 && Math.max(...rgba.slice(i, i + 3)) < 75"
    )
    canvas, legend = page.locator("#scores .frame canvas"), page.locator("#scores-legend button")
    assert legend.first.text_content().startswith("new samples")
    n_dark = canvas.evaluate(count_dark)
    legend.last.click()  # highlighting one of the panel's groups dims the new sample
    assert n_dark - canvas.evaluate(count_dark) > 30


def test_the_legend_menus_zoom_search_and_copy_button_work(run, open_report):
    page = open_report(run.folder / "run.html")
    initial_pixels, initial_image = coloured_pixels(page), scores_image(page)

    # Pressing one of the four groups in the legend dims the others, and pressing it again restores them.
    legend_entries = page.locator("#scores-legend button")
    assert [text.rstrip("0123456789")[:-1] for text in legend_entries.all_text_contents()] == [f"{MARKUP}po"] * 4
    legend_entries.first.click()
    assert 0.1 * initial_pixels < coloured_pixels(page) < 0.45 * initial_pixels
    legend_entries.first.click()
    assert scores_image(page) == initial_image

    page.get_by_label("Colour by").select_option("check")
    assert "sex not as stated" in page.locator("#scores-legend").text_content()
    for colouring in ("family", "call rate", "given label"):
        previous_image = scores_image(page)
        page.get_by_label("Colour by").select_option(colouring)
        assert scores_image(page) != previous_image

    # Dragging a box zooms in.
    page.locator("#scores").scroll_into_view_if_needed()
    box = page.locator("#scores .frame").bounding_box()
    page.mouse.move(box["x"] + 60, box["y"] + 10)
    page.mouse.down()
    page.mouse.move(box["x"] + 400, box["y"] + 200)
    page.mouse.up()
    assert coloured_pixels(page) < 0.7 * initial_pixels
    page.locator("#scores").get_by_label("Show all").click()
    assert scores_image(page) == initial_image

    # After a search, zooming in leaves that sample alone at the centre of the axes (see MARGIN in plot.js).
    sample_id = run.ids[run.child]
    page.get_by_label("Find").fill(sample_id)
    for _ in range(6):
        page.locator("#scores").get_by_label("Zoom in").click()
    box = page.locator("#scores .frame").bounding_box()
    page.mouse.move(box["x"] + (box["width"] + 58 - 16) / 2, box["y"] + (box["height"] + 8 - 40) / 2)
    assert page.locator("#tooltip").text_content().startswith(f"{sample_id} · given label: {MARKUP}pop")
    page.get_by_label("Find").fill("nobody")
    assert page.locator(".search-answer").text_content() == "No sample here has this ID."

    page.locator("#controls").get_by_label("Up PC1").select_option("PC3")
    assert scores_image(page) != initial_image

    page.locator("#flags button").nth(1).click()
    copied_text = page.evaluate("navigator.clipboard.readText()")
    assert copied_text == f"--covarFile {run.folder}/run.covar --covarColList PC1,PC2,PC3"


def test_a_large_cohort_is_drawn_as_a_density_until_few_samples_are_in_view(here, open_report):
    ds = bigfam.simulate(30_000, 600, n_populations=4, fst=0.05, model="fast", out="c.bed")
    ok("pca", "c.bed", "--out", "big", "-k", 3, "--relatives", "none")
    extreme_id = str(ds["sample_id"].values[written_scores("big")[:, 1].argmax()])
    page = open_report("big.html")
    assert "densities" in page.locator("#scores-legend").text_content() and coloured_pixels(page) > 5000
    page.get_by_label("Find").fill(extreme_id)
    for _ in range(4):
        page.locator("#scores").get_by_label("Zoom in").click()
    assert "densities" not in page.locator("#scores-legend").text_content()
    assert page.locator(".sample h3").all_text_contents() == [extreme_id, "Scores, approximately"]


def look_up(page, sample_id):
    """Search for a sample, and return the rows of each table in the answer."""
    page.get_by_label("Find").fill(sample_id)
    cells = "rows => rows.map(row => [...row.cells].map(cell => cell.textContent))"
    return [page.locator(f".sample .{name} tr").evaluate_all(cells) for name in ("facts", "relatives", "scores")]


@pytest.mark.parametrize("name", ["run", "related"])
def test_a_search_shows_what_the_tables_say_of_a_sample(run, open_report, name):
    page = open_report(run.folder / f"{name}.html")
    samples, pairs = (table(run.folder / f"{name}.{kind}.tsv") for kind in ("samples", "relatives"))
    # This sample has no relative, and is named only by the warnings about its sex and its stated father.
    facts, relatives, scores = look_up(page, run.ids[run.child])
    facts, row = dict(facts), samples.iloc[run.child]
    assert facts["Flags"] == "sex not as stated; pedigree contradicted" and facts["Relatives"] == "0"
    assert (facts["Stated sex"], facts["Inferred sex"]) == (row["stated_sex"], row["inferred_sex"])
    assert float(facts["Heterozygosity"]) == pytest.approx(row["heterozygosity"], abs=0.0051)
    ((father, _, relationship),) = relatives
    assert father == run.ids[run.stated_father] and relationship.endswith("says parent-child (contradicted)")
    if name == "run":
        expected = written_scores(run.folder / "run")[run.child]
        assert [float(score) for _, score in scores[:10]] == pytest.approx(expected, abs=1e-4)

    sibling = samples["IID"][samples["n_relatives"].idxmax()]
    its_pairs = pairs[(pairs["IID1"] == sibling) | (pairs["IID2"] == sibling)]
    expected = dict(
        zip(its_pairs["IID1"].where(its_pairs["IID1"] != sibling, its_pairs["IID2"]), its_pairs["kinship"], strict=True)
    )
    _, relatives, _ = look_up(page, sibling)
    assert {other: float(kinship) for other, kinship, _ in relatives} == pytest.approx(expected, abs=0.00051)
    page.locator(".sample .relatives button").first.click()
    assert page.locator(".sample h3").first.text_content() == relatives[0][0]


def test_a_wrong_label_is_shown_beside_the_assigned_group(cohort, open_report, here):
    labels, sample = cohort.truth[["IID", "population"]].copy(), int((cohort.family == 0).argmax())
    true_label = labels["population"][sample]
    labels.loc[sample, "population"] = wrong_label = min(set(labels["population"]) - {true_label})
    labels.to_csv("labels.tsv", sep="\t", index=False)
    ok("pca", cohort.bed, "--labels", "labels.tsv", "--out", "run")
    facts = dict(look_up(open_report("run.html"), labels["IID"][sample])[0])
    assert (facts["Given label"], facts["Assigned group"]) == (wrong_label, true_label)


def test_samples_without_a_point_in_any_plot_are_found(open_report, here):
    calls = random_calls(0, 3000, 60, populations=2)
    ok("relate", write_bed("c.bed", calls), "--out", "unrelated")
    assert dict(look_up(open_report("unrelated.html"), "s1")[0])["Relatives"] == "0"
    ok("pca", "c.bed", "--out", "run", "-k", 2)
    calls[:, 0] = np.nan
    ok("project", "run", write_bed("new.bed", calls[:, :3], iid=["empty", "a", "b"]), "--out", "new")
    assert dict(look_up(open_report("new.html"), "empty")[0])["Flags"] == "too few calls to score"


def test_a_group_of_within_offers_each_recommended_component(cohort, open_report, here):
    """All four populations are one group here, so its third component is ancestry."""
    Path("group.tsv").write_text("".join(f"{name}\tall\n" for name in cohort.truth["IID"]))
    ok("pca", cohort.bed, "--within", "group.tsv", "--out", "run")
    figure = open_report("run.html").locator("#within1")
    before = figure.locator("canvas").first.evaluate("canvas => canvas.toDataURL()")
    figure.get_by_label("Up PC1").select_option("PC3 (recommended)")
    assert figure.locator("canvas").first.evaluate("canvas => canvas.toDataURL()") != before
