"""The commands that list what there is."""

from typing import Annotated

import typer


def _show(header: list[str], rows: list[list[str]]) -> None:
    import rich
    import rich.table

    table = rich.table.Table(*header, box=None, pad_edge=False)
    table.columns[0].no_wrap = True
    for row in rows:
        table.add_row(*row)
    rich.print(table)


def methods() -> None:
    """List the integrators."""
    import gg_mol as gg

    rows = []
    for name, method in gg.methods().items():
        kinds = ["fixed"] * method.takes_fixed_steps + ["adaptive"] * method.is_adaptive
        order = str(method.order or "varies")
        rows.append([name, order, ", ".join(kinds), method.stability, method.jacobian_use])
    _show(["method", "order", "steps", "stability", "Jacobian"], rows)
    print("\nThe method 'steady' finds only the state on which a run would settle.")


def cases(
    name: Annotated[str | None, typer.Argument(help="Print this case's file, to copy.")] = None,
) -> None:
    """List the built-in cases, or print one."""
    from gg_mol import checks
    from gg_mol.storage.case_files import case_names, case_path, read_toml

    texts = {case: case_path(case).read_text(encoding="utf-8") for case in case_names()}
    if name is None:
        _show(["case", "description"], [[n, read_toml(t)["description"]] for n, t in texts.items()])
    else:
        print(texts[checks.word(name, texts, "case")], end="")
