"""Tables, figures and reports, in the programs that their readers use."""

import re
import subprocess

import pandas as pd
import pytest

import gg_mol as gg
from gg_mol.presentation.latex import escaped
from gg_mol.presentation.tables import formatted
from tests.support import Heun, needs, needs_program, pellet
from validation.pages import DOCS, code_blocks

NASTY = r"<script>document.title=1</script> 50% $\x_1$ & #{~^ 北 Å"


def output_of(line, folder):
    done = subprocess.run(line.split(), cwd=folder, capture_output=True, errors="replace")
    assert done.returncode == 0, done.stdout[-2000:]
    return done.stdout


@pytest.fixture(scope="module")
def space():
    return gg.studies.space_order(pellet(), [20, 40, 80, 160])


@needs_program("pdflatex")
@needs_program("pdffonts")
@pytest.mark.filterwarnings("ignore:Glyph", "ignore::gg_mol.errors.AccuracyWarning")
@pytest.mark.parametrize("packages", ["booktabs,graphicx", "graphicx"])
@pytest.mark.slow
def test_tables_and_figures_compile_as_they_are(space, packages, tmp_path):
    (method := Heun()).name = NASTY
    steps = [5, *(0.2 / 1.2**k for k in range(15))]  # a failure, and more rows than a page has
    studies = [
        space,
        gg.studies.time_order(pellet().replace(name=NASTY), [method, "sbdf2", "lie"], steps),
        gg.studies.work_precision(pellet(), ["rodas5p", "lsoda"], repeats=1),
        gg.studies.stability(pellet(), ["rk4", "sdirk4"]),
    ]
    body = r"Table~\ref{tab:space-order-K-gelchen}"
    for study in studies:
        study.save(tmp_path)
        picture = rf"\begin{{figure}}\includegraphics{{{study.name}.pdf}}\end{{figure}}"
        body += rf"\input{{{study.name}}}{picture}"
    (tmp_path / "paper.tex").write_text(
        r"\documentclass[twocolumn]{article}\setlength{\textwidth}{7.1in}"
        rf"\setlength{{\textheight}}{{9in}}\usepackage{{{packages}}}"
        rf"\begin{{document}}{body}\end{{document}}"
    )
    for _ in range(2):  # the second time, labels are known
        log = output_of("pdflatex -interaction=nonstopmode -halt-on-error paper.tex", tmp_path)
    assert re.findall("Overfull.*|.*undefined.*|Float too large.*", log) == []
    text = " ".join(output_of("pdftotext -raw paper.pdf -", tmp_path).split())
    orders = " ".join(f"{order:.2f}" for order in space.fits.order)
    for words in (
        "error θ",
        f"fitted {orders}",
        "norm, at t = 20",
        "from meshes of up to",
        "continued",
    ):
        assert words in text
    assert re.search(r"\d\.\d\d\s?\u00d7\s?10\s?\u2212\d", text)
    fonts = output_of("pdffonts space_order.pdf", tmp_path)
    assert ("TrueType" in fonts, "Type 3" in fonts) == (True, False)


@needs_program("pdflatex")
@needs_program("pdftotext")
@pytest.mark.slow
def test_the_two_worked_jobs_compile_as_one_document(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = DOCS / "how-to" / "into-a-paper.md"
    jobs, (paper,) = (code_blocks(page, kind) for kind in ("python", "latex"))
    assert max(len(job.splitlines()) for job in jobs) < 40
    exec("\n".join(jobs), names := {})
    for folder, study in zip("ab", names["orders"], strict=True):  # saved under the same name
        study.save(folder)
    more = r"\input{a/space_order}\input{b/space_order}\ref{tab:space-order-single-jump-ramp}"
    (tmp_path / "paper.tex").write_text(paper.replace(r"\end{document}", more + r"\end{document}"))
    for _ in range(2):
        log = output_of("pdflatex -interaction=nonstopmode -halt-on-error paper.tex", tmp_path)
    assert re.findall("Overfull.*|.*undefined.*|.*multiply.*|Float too large.*", log) == []
    text = " ".join(output_of("pdftotext -raw paper.pdf -", tmp_path).split())
    for words in ("graded (the last 3 times the first)", "jumps at x = 0.625, on a face", "Wilson"):
        assert words in text


@needs_program("pdflatex")
def test_every_character_compiles_with_no_package(tmp_path):
    text = "\n\n".join(escaped(f"{chr(code)}a") for code in range(0x2300))
    (tmp_path / "all.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{text}\end{{document}}", encoding="ascii"
    )
    output_of("pdflatex -interaction=nonstopmode -halt-on-error all.tex", tmp_path)


@needs("selenium")
@needs_program("chromium")
@needs_program("chromedriver")
def test_the_report_in_a_browser(space, browser, tmp_path):
    def found(selector):
        return browser.find_elements("css selector", selector)

    browser.get(gg.report(space, tmp_path / "report.html", title=NASTY).as_uri())
    assert browser.title == found("h1")[0].text == NASTY
    assert browser.get_log("browser") == []
    assert browser.execute_script("return performance.getEntriesByType('resource')") == []
    assert browser.execute_script("return document.documentElement.scrollWidth <= innerWidth")

    conclusion, (picture, plot) = found("li")[0], found("img")
    assert conclusion.text == "integral mean: order {:.2f} in θ, {:.2f} in c.".format(
        *space.fits.order
    )
    assert conclusion.rect["y"] < picture.rect["y"] < 400
    assert min(image.get_property("naturalWidth") for image in (picture, plot)) > 500

    equation = "".join(found("math")[0].get_property("textContent").split())
    assert equation == "∂θ∂t=kcexp(\u2212Eθ)+1x2∂∂x(x2·10\u22126∂θ∂x)"
    over, under = (part.rect for part in found("mfrac > *")[:2])
    assert over["y"] + over["height"] <= under["y"] + 1
    assert f"{space.table.error[0]:.2e}" in [cell.text for cell in found("td")]


def test_warnings_that_differ_only_in_their_numbers_share_a_note():
    warnings = [*(f"u is off by {size}" for size in (0.1, 2e-5, -30)), "", "v fell", "v rose"]
    table = formatted(pd.DataFrame({"status": "ok", "warning": warnings}))
    assert [row[0] for row in table.rows] == [*["ok [1]"] * 3, "ok", "ok [2]", "ok [3]"]
    assert table.notes[0] == "[1] In the first such row, u is off by 0.1"
