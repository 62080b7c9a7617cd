"""Markdown tables, and the blocks of the docs that these scripts fill."""

from __future__ import annotations

import argparse
import os
import platform
import re
from collections.abc import Iterable, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return a Markdown table."""
    lines = (header, ["---"] * len(header), *rows)
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def code_blocks(page: Path, language: str) -> list[str]:
    """Return the code of a page."""
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.M)


def _around(text: str, name: str) -> tuple[str, str, str]:
    start = text.index(mark := f"<!-- {name} -->\n") + len(mark)
    stop = text.index("<!-- end -->", start)
    return text[:start], text[start:stop], text[stop:]


def block(page: str, name: str) -> str:
    """Return what a page has between ``<!-- name -->`` and ``<!-- end -->``."""
    return _around((DOCS / page).read_text(encoding="utf-8"), name)[1].strip()


def fill(page: str, blocks: Mapping[str, str]) -> None:
    """Replace blocks of a page."""
    text = (DOCS / page).read_text(encoding="utf-8")
    for name, content in blocks.items():
        before, _, after = _around(text, name)
        text = f"{before}\n{content}\n\n{after}"
    (DOCS / page).write_text(text, encoding="utf-8")


def hardware(*more: str) -> str:
    """Describe the machine and the versions, those of `more` packages too."""
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    packages = ", ".join(
        f"{p} {version(p)}" for p in ("numpy", "scipy", "llvmlite", *more, "scikit-sundae")
    )
    return (
        f"Measured on {model[1] if model else platform.machine()}, {os.cpu_count()} cores, "
        f"{platform.system()}; Python {platform.python_version()}, {packages}."
    )


def arguments(description: str | None, out: str, parts: Sequence[str] = ()) -> argparse.Namespace:
    """Read the options that the scripts share, and make the output folder."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path("out") / out)
    parser.add_argument("--update-docs", action="store_true", help="write the results into docs/")
    parser.add_argument(
        "--brief", action="store_true", help="take few of the problems that take long"
    )
    if parts:
        parser.add_argument(
            "--parts", nargs="+", choices=parts, default=parts, help="run only these"
        )
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    return options


def write(folder: Path, blocks: Mapping[str, str]) -> None:
    """Print the blocks, and write them to ``results.md``."""
    text = "\n\n".join(f"## {name}\n\n{content}" for name, content in blocks.items()) + "\n"
    (folder / "results.md").write_text(text, encoding="utf-8")
    print(text)
