"""The report in headless Chromium."""

import shutil

import numpy as np
import pytest

import diffgraph_fast as dg
from benchmarks.families import wide_tree
from diffgraph_fast.output.report import write_report
from tests.fitted import findings, fitted
from tests.prepare.test_categories import table_of

NAMES = [
    "<img src=x onerror=alert(1)>",
    '<a href="https://example.invalid">a</a>',
    "</script><b>$x^2$",
    "&amp; %{x} <!--",
    "x",
    "x times noise",
]
SETTINGS = {"table": "<i>.csv", "version": "0", "seed": 0, "backend": "cpu", "reading": {}}


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if path is None:
        pytest.skip("Chromium is not installed")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path)


def report(folder, **more):
    graph = fitted(NAMES)
    graph.edges_[-1] = graph.edges_[-1]._replace(confidence=0.96)
    found = findings(graph, trouble=["rows <repeat>"], notes=["left out a column"], **more)
    write_report(found, folder / "report.html", SETTINGS | {"estimator": graph.get_params()}, [])
    return graph, (folder / "report.html").as_uri()


def view(page):
    return np.array(page.evaluate("[network.layout.xaxis.range, network.layout.yaxis.range]"))


def click_between(page, *nodes):
    place = np.mean(page.evaluate("(nodes) => nodes.map((k) => [data.x[k], data.y[k]])", nodes), axis=0)
    box, (low, high) = page.locator("#network").bounding_box(), view(page).T
    x, y = (place - low) / (high - low)
    page.mouse.click(box["x"] + x * box["width"], box["y"] + (1 - y) * box["height"])


def test_exploring(browser, tmp_path):
    (graph, address), page, seen = (
        report(tmp_path),
        browser.new_page(viewport={"width": 1200, "height": 1400}),
        [],
    )
    page.context.set_offline(True)
    for event in ("console", "pageerror", "dialog", "request"):
        page.on(event, lambda what: seen.append(getattr(what, "url", None) or str(what)))
    page.goto(address)
    page.wait_for_selector("body[data-ready]")
    shown = page.locator("#edges tbody tr:visible td:first-child")
    assert page.locator("#trouble").inner_text().endswith("rows <repeat>")
    assert page.locator("#trouble").bounding_box()["y"] < page.locator("#network").bounding_box()["y"]
    labels = {"".join(text.split()) for text in page.locator("#network .textpoint").all_text_contents()}
    assert {"".join(name.split()) for name in NAMES if len(name) <= 28} <= labels
    assert not page.locator("body img, svg a, body b").count()

    click_between(page, 4, 5)
    page.wait_for_selector("#pair:text-is('x and x times noise')")
    x, y, colour = page.evaluate("[scatter.data[0].x, scatter.data[0].y, scatter.data[0].marker.color]")
    middle = (page.evaluate("data.bins.axes[4][0]") - 1) / 2
    assert np.mean(np.sign(np.subtract(x, middle) * np.subtract(y, middle)) == np.sign(colour)) > 0.7
    page.locator("#edges td", has_text="$x^2$").click()
    assert page.locator("#pair").inner_text() == f"{NAMES[2]} and {NAMES[3]}"
    assert page.locator("#scatter .ytitle").text_content() == NAMES[3]

    page.get_by_role("button", name="weight").click()
    by_weight = [edge.source for edge in sorted(graph.edges_, key=lambda edge: -edge.weight)]
    assert shown.all_inner_texts() == by_weight
    page.get_by_role("button", name="weight").click()
    assert shown.all_inner_texts() == by_weight[::-1]

    page.locator("#confidence").fill("0.99")
    assert page.locator("#status").inner_text() == "2 of 3 edges" and shown.count() == 2
    page.get_by_role("button", name="Show all").click()
    page.locator("#search").fill("ONERROR")
    assert shown.all_inner_texts() == NAMES[:1]
    page.locator("#search").fill("absent")
    assert "No column" in page.locator("#status").inner_text()
    page.get_by_role("button", name="Show all").click()
    click_between(page, 4)
    page.wait_for_selector("#status:text-is('1 column, with 1 of 3 edges')")

    width = np.ptp(view(page)[0])
    page.mouse.wheel(0, -300)
    for _ in range(100):
        if np.ptp(view(page)[0]) < width:
            break
        page.wait_for_timeout(100)
    assert np.ptp(view(page)[0]) < width
    assert seen == [address]


def test_dots_and_the_thresholds_for_weight_and_stability(browser, tmp_path):
    stability = np.full((7, 7), 0.29)
    stability[4, 5] = 0.9
    page = browser.new_page()
    page.goto(report(tmp_path, dots=True, stability=stability)[1])
    page.wait_for_selector("body[data-ready]")
    shown = page.locator("#edges tbody tr:visible td:first-child")
    page.locator("#least-weight").fill("0.7")
    assert shown.all_inner_texts() == NAMES[:1]
    page.get_by_role("button", name="Show all").click()
    assert shown.count() == 3
    page.locator("#least-stability").fill("0.5")
    assert shown.all_inner_texts() == ["x"]
    shown.click()
    x, y, colour = page.evaluate("[scatter.data[0].x, scatter.data[0].y, scatter.data[0].marker.color]")
    assert len(x) == 500 and np.mean(np.sign(np.multiply(x, y)) == np.sign(colour)) > 0.75


def test_a_long_table_is_listed_in_part_and_sorted_whole(browser, tmp_path):
    graph = dg.DiffusionGraph(n_anchors=4, levels=[4], random_state=0).fit(wide_tree(400, 0, 330)[0])
    write_report(findings(graph), tmp_path / "report.html", SETTINGS | {"estimator": graph.get_params()}, [])
    page = browser.new_page()
    page.goto((tmp_path / "report.html").as_uri())
    page.wait_for_selector("body[data-ready]")
    scores = page.locator("#edges td:nth-child(3)")
    assert scores.count() == 300
    page.get_by_role("button", name="score").dblclick()
    assert scores.first.inner_text() == f"{graph.edges_[-1].score:.2f}"
    page.get_by_role("button", name=f"the other {len(graph.edges_) - 300} edges").click()
    assert scores.count() == len(graph.edges_)


def test_the_edges_can_be_read_without_scripts(browser, tmp_path):
    (graph, address), page = report(tmp_path), browser.new_context(java_script_enabled=False).new_page()
    page.goto(address)
    assert page.locator("#edges td:first-child").all_inner_texts() == [edge.source for edge in graph.edges_]
    assert not page.locator("#search").is_visible()


def test_a_categorys_edges_are_shares(browser, tmp_path):
    graph = dg.DiffusionGraph(checks=False, random_state=0).fit(table_of().replace({"red": NAMES[0]}))
    write_report(findings(graph), tmp_path / "report.html", SETTINGS | {"estimator": graph.get_params()}, [])
    page, errors = browser.new_page(), []
    page.on("pageerror", errors.append)
    page.goto((tmp_path / "report.html").as_uri())
    page.wait_for_selector("body[data-ready]")
    for other in ("shade", "spread"):
        page.locator("#edges tbody tr", has_text=other).click()
        np.testing.assert_allclose(np.sum(page.evaluate("scatter.data[0].z"), axis=0), np.ones(5))
        assert NAMES[0] in page.locator("#scatter .xtick").all_text_contents()
    assert not errors
