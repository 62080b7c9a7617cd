"""The examples and tables of the README and the manual."""

import doctest
import inspect
import pkgutil
import re
import shlex
import shutil

import pytest

import gg_mol as gg
from tests.support import needs, public_names
from validation import pages
from validation.pages import DOCS
from validation.pages import code_blocks as blocks
from validation.paper.__main__ import PAGE, differences
from validation.paper.claims import CLAIMS, verdict

ROOT = DOCS.parent
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]

SLOW = ("examples.md", "solving.md", "studies.md", "own-methods.md", "own-schemes.md", "sweeps.md")
WITH_CODE = [
    pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name in SLOW))
    for page in PAGES
    if blocks(page, "python") and page.name != "into-a-paper.md"  # test_in_print.py runs that
]
MOST_USED = ("solve", "Mesh", "Problem", "Model", "Dirichlet")
MOST_USED += ("load_case", "discretize", "Flux", "Neumann", "sweep")


@pytest.mark.parametrize("page", WITH_CODE)
def test_python_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for data in page.parent.glob("*.csv"):
        shutil.copy(data, tmp_path)
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {"__name__": "example"})
    assert "failed [" not in capsys.readouterr().out


@pytest.mark.parametrize(
    "name", sorted({*MOST_USED, *(n for n, x in public_names().items() if ">>>" in x.__doc__)})
)
def test_the_examples_of_the_reference_run(name):
    (examples,) = doctest.DocTestFinder(recurse=False).find(public_names()[name], globs={"gg": gg})
    failed, attempted = doctest.DocTestRunner(verbose=False).run(examples)
    assert attempted > failed == 0


def shown_in_the_reference():
    """Return each name of a directive in the reference, and each member that it asks for."""
    directive = r"^\.\. (\w+):: ([\w.]+).*(?:\n +:members:(.*))?"
    shown = {}

    def add(name, members):
        shown[name] = thing = pkgutil.resolve_name(name)
        if inspect.ismodule(thing) and members is not None:
            for member in set(thing.__all__) - {"PRINT"}:  # which the page itself describes
                add(f"{name}.{member}", "")
        elif inspect.isclass(thing) and members is not None:
            own = [n for n, m in vars(thing).items() if n[0] != "_" and hasattr(m, "__get__")]
            for member in re.findall(r"\w+", members) or own:
                shown[f"{name}.{member}"] = getattr(thing, member)

    for page in (DOCS / "reference").glob("*.rst"):
        for found in re.finditer(directive, page.read_text("utf-8"), re.MULTILINE):
            kind, name, members = found.groups()
            if kind.endswith("module"):
                module = name
            if kind.startswith("auto"):
                add(name if name.startswith("gg_mol") else f"{module}.{name}", members)
    return shown


def test_every_public_name_and_member_has_a_docstring():
    def has_docstring(thing):
        if inspect.isclass(thing):  # a dataclass makes one up from its signature
            return thing.__doc__ and not thing.__doc__.startswith(f"{thing.__name__}(")
        return inspect.getdoc(thing)  # a method may inherit one

    things = public_names() | shown_in_the_reference()
    assert {"gg_mol.Mesh.graded", "gg_mol.Solution.at", "gg_mol.fronts.gap"} <= things.keys()
    assert [name for name, thing in things.items() if not has_docstring(thing)] == []


@needs("nbclient")
@pytest.mark.slow
def test_the_notebook_runs_and_its_objects_show_themselves(tmp_path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(DOCS / "how-to" / "notebook.ipynb", 4)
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


def test_the_case_file_examples_run(tmp_path):
    texts = blocks(DOCS / "reference" / "files.md", "toml")
    for text, method in zip(texts, ("ark436", "rodas5p", "rodas5p"), strict=True):
        (tmp_path / "case.toml").write_text(text)
        assert gg.solve(gg.load_case(tmp_path / "case.toml")).method == method


@pytest.mark.parametrize("line", blocks(DOCS / "how-to/command-line.md", "sh")[0].splitlines())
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
            assert anchor in [re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings]


def test_the_pages_are_plain_markdown_and_the_readme_links_to_each():
    for page in set(PAGES) - {DOCS / "index.md", ROOT / "README.md"}:
        assert not re.search(r"```\{|\{\w+\}`|^:::", page.read_text("utf-8"), re.MULTILINE), page
        assert f"]({page.relative_to(ROOT).as_posix()})" in (ROOT / "README.md").read_text("utf-8")


def test_the_readme_repeats_the_measured_figures():
    def ratios(name, row):
        lines = pages.block("numerics/performance.md", name).splitlines()
        (line,) = (line for line in lines if line.startswith(f"| {row}"))
        return [float(ratio) for ratio in re.findall(r"\(([\d.]+)x\)", line)]

    readme = " ".join((ROOT / "README.md").read_text("utf-8").split())
    adaptive = [ratios("adaptive", f"periodic | {cells} |") for cells in (200, 2000)]
    rows = [[min(peers[first : first + 2]) for peers in adaptive] for first in (0, 2)]
    for row in (*rows, [ratios("fixed", f"{cells} |")[0] for cells in (200, 2000)]):
        assert "| {:.0f} | {:.0f} |".format(*row) in readme
    assert f"{ratios('plane', 'SciPy BDF')[0]:.0f} times as fast as SciPy" in readme
    assert f"{ratios('plane', 'PETSc, BDF5')[0]:.0f} times as fast as PETSc" in readme
    assert f"{ratios('plane', 'CVODE')[0]:.1f} times as fast as CVODE" in readme
    total = pages.block("numerics/errors.md", "error bars").splitlines()[-1]
    _, count, share, *_ = total.split(" | ")
    assert re.search(rf"On {int(count):,} seeded problems.* hold in {share}", readme)
    *_, drawn, reached, within, _, _ = pages.block("numerics/domains.md", "whole errors").split(
        " | "
    )
    assert re.search(rf"Of {int(drawn):,} seeded.* {reached} .* and {within} of those", readme)
    assert f"about {ratios('whole', '`periodic`')[0]:.0f} times as fast as on the best" in readme
    for viscosity in (2, 3, 4):
        release, *peers = ratios("fronts", f"1e-0{viscosity} |")
        shown = (f"{ratio:.{int(ratio < 10)}f}" for ratio in (*peers, release))
        assert re.search(rf"\| 1e-{viscosity} \| \S+ \| " + r" \| ".join(shown), readme)
    assert f"{len(gg.methods())} time integrators" in readme


def test_the_table_of_methods_is_current():
    text = (DOCS / "numerics" / "methods.md").read_text("utf-8")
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


def test_the_developers_page_names_only_files_that_exist():
    files = [
        f"/{p.relative_to(ROOT).as_posix()}"
        for top in ("gg_mol", "tests")
        for p in (ROOT / top).rglob("*.py")
    ]
    named = re.findall(r"`([\w/]+\.py)`", (ROOT / "docs/development.md").read_text())
    assert len(named) > 20
    assert [name for name in named if not any(file.endswith(f"/{name}") for file in files)] == []
