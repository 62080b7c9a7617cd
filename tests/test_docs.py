"""The examples and tables of the README and the manual."""

import re
import shlex
from pathlib import Path

import pytest

import gg_mol as gg
from tests.support import needs
from validation import pages
from validation.pages import code_blocks as blocks
from validation.paper.__main__ import PAGE, differences
from validation.paper.claims import CLAIMS, verdict

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


SLOW = ("studies.md", "schemes.md", "sweeps.md")
WITH_CODE = [
    pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name in SLOW))
    for page in PAGES
    if blocks(page, "python") and page.name != "into-a-paper.md"  # test_in_print.py runs that
]


@pytest.mark.parametrize("page", WITH_CODE)
def test_python_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {"__name__": "example"})
    assert "failed [" not in capsys.readouterr().out


@needs("nbclient")
@pytest.mark.slow
def test_the_notebook_runs_and_its_objects_show_themselves(tmp_path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(ROOT / "docs" / "notebook.ipynb", 4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []
    shown = [
        output.data["text/html"] for output in outputs if "text/html" in output.get("data", ())
    ]
    signs = ("<math", "<svg", "Problem: ", "data:image/png", 'class="dataframe"', "Orders fitted")
    assert [sign in html for sign, html in zip(signs, shown, strict=True)] == [True] * 6
    assert "image/png" in notebook.cells[-1].outputs[0].data
    assert (tmp_path / "figure.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(("page", "method"), [("files.md", "ark436"), ("plane.md", "rodas5p")])
def test_the_case_file_examples_run(page, method, tmp_path):
    (text,) = blocks(ROOT / "docs" / page, "toml")
    (tmp_path / "case.toml").write_text(text)
    assert gg.solve(gg.load_case(tmp_path / "case.toml")).method == method


@pytest.mark.parametrize("line", blocks(ROOT / "docs" / "command-line.md", "sh")[0].splitlines())
@pytest.mark.slow
def test_commands_run(line, command):
    status, _, message = command(" ".join(shlex.split(line)[1:]))
    assert (status, message) == (0, "")


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text("utf-8")):
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall(
                r"^#+ (.*)", (page.parent / target).read_text("utf-8"), re.MULTILINE
            )
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_table_of_methods_is_current():
    text = (ROOT / "docs" / "methods.md").read_text("utf-8")
    for name, method in gg.methods().items():
        steps = ", ".join(["fixed"] * method.takes_fixed_steps + ["adaptive"] * method.is_adaptive)
        cells = (
            f"`{name}`",
            method.order or "varies",
            steps,
            method.stability,
            method.jacobian_use,
        )
        assert " | ".join(map(str, cells)) in text


def test_a_changed_verdict_is_noticed():
    documented = pages.block(PAGE, "claims")
    assert all(claim.text in documented for claim in CLAIMS)
    assert not differences(documented, documented)
    changed = documented.replace("| holds |", f"| {verdict(True, False, False)} |", 1)
    assert len(differences(changed, documented)) == 1
