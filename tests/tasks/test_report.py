"""`mdp report`: what the page holds, that it is never stale, and how a browser lays it out."""

import html
import json
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import DATA, config, finish, write

import mdpcli
from mdpcli.reporting.charts import Chart, Line, Panel
from mdpcli.results.folder import Folder
from mdpcli.results.saving import save

MARKUP = "<script>document.title=1</script><img src=x>&amp;"
PAGE = Path("o/report.html")
BROWSER_NAMES = (
    *("chromium", "chromium-browser", "google-chrome", "chrome", "msedge"),
    "/Applications/Google Chrome.app/Contents/MacOS/Google Chrome",
)
BROWSER = next(filter(None, map(shutil.which, BROWSER_NAMES)), None)
# A window cannot be made as narrow as a phone, and a frame can.
HARNESS = """<!DOCTYPE html><meta charset="utf-8">%s<script>
onload = () => document.body.textContent = JSON.stringify([...document.querySelectorAll("iframe")]
  .map(({contentDocument: page}) => ({
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    text: page.body.innerText,
    scripts: page.scripts.length,
    images: [...page.images].map(image => [image.naturalWidth, image.width, image.x]),
    fetched: page.defaultView.performance.getEntriesByType("resource").length,
  })))</script>"""


def add_result(name, **summary):
    """Save a result as a command would that the report knows nothing of."""
    panel = Panel("x", "y", [Line(np.arange(3), np.arange(3))])
    charts = [Chart(f"{name}_fit", "Fit", [panel] * 3)]
    report = f"{name}.json", {"warnings": [], **summary}
    save(Folder("o"), name, "key", report, {}, lambda: charts, "svg")


def test_every_command_has_its_section(mdp):
    out = "--out", "o", "--no-plots"
    assert mdp("simulate", "inventory", *out).status == 0
    assert mdp("evaluate", "inventory", "--policy", "o", *out).status == 0
    bench = "bench", "inventory", "--m", "5", "--repeats", "1"
    assert mdp(*bench, "--out", "o", "--set", "output.plots=pdf").status == 0
    assert mdp("sweep", "inventory", "--vary", "model.kappa=1,2", *out).status == 0
    table = {"title": "Unknowns", "headings": ["name", "r"], "rows": [["rate", "0.0412"]]}
    add_result("other", answer=["It clears."], tables=[table], converged=False, warnings=["Mind"])
    ran = mdp("report", "o", "--json")
    sections = ["Other", "Solution", "Simulation", "Evaluation", "Sweep", "Timings"]
    assert ran.status == 0 and ran.json["sections"] == sections
    page = PAGE.read_text("utf-8")
    wanted = (
        *("It clears.", "<td>0.0412</td>", "Not converged", "Warning: Mind", "image/svg+xml"),
        *("Order 25 at stock 0", "every value is within", "<td>14.052</td>", "It is optimal"),
        *("model.kappa", "stock mean", "The best m is 5", 'download="timings.pdf"', "beta: 0.98"),
    )
    assert [text for text in wanted if text not in page] == []
    assert page.count("data:image/png") == 4  # drawn for the page, as none were saved
    assert not re.search(r'(src|href)="(?!data:|#)', page)


def test_the_page_never_outlives_what_it_shows(mdp):
    def stays_after(*command):
        mdpcli.report("o")
        assert mdp(*command, "--out", "o", "--no-plots").status == 0
        return bool(list(Path("o").rglob("report.html")))

    bench = "bench", "storage", "--m", "1", "--repeats", "1"
    assert mdp(*bench, "--out", "o", "--no-plots").status == 0
    assert mdpcli.report("o") == PAGE
    assert not stays_after("sweep", "storage", "--vary", "model.B=3,4")
    assert not stays_after("solve", "storage") and not Path("o/previous").exists()
    assert not stays_after("solve", "inventory")
    assert "Store nothing" in mdpcli.report("o/previous").read_text("utf-8")
    assert not stays_after("solve", "storage")


def test_refusals(mdp):
    assert "no result here" in mdp("report", "nowhere").err and not Path("nowhere").exists()
    assert mdp("report", ".").status == 2 and not list(Path().iterdir())
    mdpcli.solve("storage").save("o")
    write(PAGE, "mine")
    assert "mdp did not write this" in mdp("report", "o").err
    mdpcli.solve("inventory").save("o")
    assert PAGE.read_text() == "mine"
    PAGE.unlink()
    write("o/summary.json", "{}")
    ran = mdp("report", "o")
    assert ran.status == 2 and "summary.json" in ran.err and "damaged" in ran.err


def test_a_stored_result_of_the_first_format():
    shutil.copytree(DATA / "format_1" / "inventory", "o")
    page = mdpcli.report("o").read_text("utf-8")
    assert "Order 25" in page and "stationary distribution" in page and "<img" in page


@pytest.mark.skipif(not BROWSER, reason="no Chromium was found, so no browser has seen the report")
def test_in_a_browser_wide_and_narrow():
    rows = [f"{MARKUP},go,{'far' * 40},1,1", f"{'far' * 40},go,{MARKUP},1,0"]
    table = write("t.csv", "\n".join(["state,action,next_state,probability,reward", *rows]))
    output = {"labels": {"reward": MARKUP, "action": f"</pre>{MARKUP}"}}
    mdpcli.solve(config("table", beta=0.5, file=table) | {"output": output}).save("o", plots="png")
    wide = {"title": MARKUP, "headings": [MARKUP] * 9, "rows": [["12345.678"] * 9]}
    add_result("other", answer=[MARKUP], tables=[wide], warnings=[MARKUP])
    page = html.escape(mdpcli.report("o").read_text("utf-8"))
    frames = (
        f'<iframe width="{width}" height="900" srcdoc="{page}"></iframe>' for width in (1280, 360)
    )
    harness = write("harness.html", HARNESS % "".join(frames))
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --dump-dom"
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags += " --no-sandbox"
    profile = f"--user-data-dir={Path('profile').resolve()}"
    ran = finish(BROWSER, *flags.split(), profile, harness.resolve().as_uri())
    body = re.search(r"<body>(\[.*\])", ran.stdout, re.DOTALL)
    assert body, ran.stderr
    desk, phone = json.loads(html.unescape(body[1]))
    for seen in (desk, phone):
        assert (seen["overflow"], seen["scripts"], seen["fetched"]) == (0, 0, 0)
        assert f"At state {MARKUP}, take </pre>{MARKUP} go" in seen["text"]
        assert len(seen["images"]) == 3
        assert all(natural > 0 and shown > 300 for natural, shown, _ in seen["images"])
    # The value and the policy stand side by side on a desk, and one above the other on a phone.
    _, value_left, policy_left = (left for _, _, left in desk["images"])
    assert value_left < policy_left
    _, value_left, policy_left = (left for _, _, left in phone["images"])
    assert value_left == policy_left
