import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gg_mol as gg


@pytest.fixture
def read(tmp_path):
    def write_and_read(text, encoding="utf-8", **options):
        (tmp_path / "tissue.csv").write_bytes(text.encode(encoding))
        return gg.profiles.from_table(tmp_path / "tissue.csv", **options)

    return write_and_read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "0,1\n0.5,2.25\n1,-3\n",
        "x (\u00b5m),A\r\n0,1\r\n0.5,2.25\r\n1,-3",
        "Probe 7, 2024\n\nx;A\n0;1\n;\n0,5;2,25\n1;-3\n;;\n",
        "2024 survey, site B\nx,A\n0,1\n0.5,2.25\n1,-3\n",
        "Sample 12\n0 1\n0.5 2.25\n1 -3\n",
        "# depth value\n  0   1\n 0.5\t2.25D0\n 1  -3e0\n",
        "x\tA\n0\t1\n0,5\t2,25\n1\t-3\n",
        "0,0 1,0\n0,5 2,25\n1,0 -3,0\n",
        'sep=,\n"x","A"\n"0","1"\n"0,5","2,25"\n"1","-3"\n',
        "position, value\n1, -3\n0.5, 2.25\n0, 1\n",
        "A,x (mm)\n-,mm\n1,0\n2.25,0.5\n-3,1\n",
        ",x,A,\n,0,1,\n,0.5,2.25,\n,1,-3,\n",
    ],
)
def test_layouts_give_the_same_table(read, text, encoding):
    table = read(text, encoding)
    assert (table.x.tolist(), table.values.tolist()) == ([0, 0.5, 1], [1, 2.25, -3])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x,A\n0,1\n0.5,\n1,3\n", "row 3 has a hole"),
        ("x,A\n0,\n0.5,2\n1,3\n", "row 2 has a hole"),
        ("x,A\n,1\n0.5,2\n1,3\n", "row 2 has a hole"),
        ("0 NaN\n0.5 2\n1 3\n", "row 1 has a hole"),
        ("0,1\n#N/A,2\n1,3\n", "row 2 has a hole"),
        ("x,A\nO.1,1\n0.5,2\n1,3\n", "row 2.*not a plain number"),
        ("x,A\nabout 0,1\n0.5,2\n1,3\n", "row 2.*not a plain number"),
        ("x,A\nwall,1\n0.5,2\n1,3\n", "row 2.*not a plain number"),
        ("NaN,1\n0.5,2\n1,3\n", "row 1 has a hole"),
        ("x,A\n0,1 mm\n0.5,2\n1,3\n", "row 2.*not a plain number"),
        ("0,1\n0.5,2\n1,3\nmean,2\n", "row 4.*not a plain number"),
        ("0;1,250\n1;2,500\n", "row 1.*ambiguous"),
        ("0;1.250\n1;2.500\n", "row 1.*ambiguous"),
        ("0;1,5\n1;2.5\n", "row 2.*decimal mark"),
        ("0,0,1,5\n0,5,2,5\n", "row 1 has 4 columns"),
        ("0,1\n0.5,2\n0.5,3\n0.5,5\n1,4\n", "row 3.*repeats"),
        ("x,A\n0,1\n0,1.1\n0.5,2\n0.5,2.1\n1,4\n1,4.1\n", "row 3.*repeated measurements"),
        ("x,A\n0 mm,1 g\n0.5,2\n1,3\n", "row 2.*not a plain number"),
        ("x,A\nNA,NA\n0.5,2\n1,3\n", "row 2 has a hole"),
        ("x,A\nm,2\n0.5,2\n1,3\n", "row 2.*not a plain number"),
        ("0,0.5,1\n1,,3,4\n", "columns as rows: row 2 has a hole"),
        ("0,1,2,5\n1,5,2,7\n", "4 columns"),
        (",A\n0,0.9\n1,0.4\n2,0.2\n", r"row numbers.*columns=\(0, 1\)"),
        ('"A"\n"1" 0.9\n"2" 0.4\n"3" 0.2\n', "row numbers"),
        (",A,B\n0,1,5\n10,2,6\n20,3,7\n", "3 columns.*'A', 'B'"),
        ("0,1\n0.1,0.9\n0.5,0.2\n1.0,1.0\n", "a point, or the names.*columns="),
        ("A,r\n1,0\n0.6,0.25\n0,1\n", r"either.*columns=\(1, 0\)"),
        ("r,x\n1,0\n0.6,0.25\n0,1\n", "either.*columns="),
        ("Tiefe,x_O2\n0,1\n0.25,0.6\n1,0\n", "either.*columns="),
        ("0,1\n0.7,2\n0.5,3\n1,4\n", "row 3.*out of order"),
        ("0,1\n1,1e999\n", "row 2.*too large"),
        ("x,A\n0,1\n", "two rows"),
        ("", "no row"),
        ("x,A\n0,1,5\n1,2,5\n2,7,5\n", "3 columns.*decimal marks"),
        ("t,x\n0,1\n1,2\n", "'t' holds times"),
        ("A,time (s)\n1,0\n2,1\n", "holds times"),
    ],
)
def test_doubtful_tables_are_refused(read, text, words):
    with pytest.raises(gg.InputError, match=r"tissue\.csv: .*" + words):
        read(text)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x A B\n0 1 2\n1   3\n2 5 6\n", "row 2 has 3 cells and row 3 has 2"),
        ("x,A\n0,950.5\n1,1,200\n2,7\n", "row 3 has 3 cells and row 2 has 2"),
        ("x,A\n0,5,1,5\n1,5,2,5\n", "no row has a name for each of the 4 columns"),
    ],
)
def test_shifted_columns_are_refused_even_if_chosen(read, text, words):
    with pytest.raises(gg.InputError, match=words):
        read(text, columns=("x", "A"))


def test_options(read):
    assert read("0;1,250\n1;2,500\n", decimal=",")(0.5) == 1.875
    assert read("0,1\n0.5,2\n1,3\n", steps=True)([0.4, 0.6]).tolist() == [1, 2]
    for columns in (("x", "A"), (2, 1)):
        assert read(
            "site,A,x\nleft,1,0\nmiddle,2,1\nright,5,2\n", columns=columns
        ).values.tolist() == [1, 2, 5]


def test_a_table_must_cover_the_mesh(read):
    with pytest.raises(gg.InputError, match=r"parameters\.A.*row 2 to row 3.*does not cover"):
        gg.load_case("periodic").replace(parameters={"A": read("x,A\n0,1\n0.9,2\n")})


@settings(max_examples=500)
@given(st.binary(max_size=40) | st.text('0123.,;\t \n\n"e-x#', max_size=40).map(str.encode))
def test_any_file_gives_a_table_or_an_input_error(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_bytes(content)
    try:
        assert (np.diff(gg.profiles.from_table(path).x) >= 0).all()
    except gg.InputError:
        return


X, A = [0, 0.25, 0.5, 1], [0.9, 0.4, 0.2, 1]


def rows(form, start=1):
    return "".join(
        form.format(n=n, x=x, a=a) + "\n" for n, (x, a) in enumerate(zip(X, A, strict=True), start)
    )


def text(content):
    return lambda frame, path: path.write_text(content.replace("@", frame.columns[0]))


WRITERS = {
    "pandas": lambda frame, path: frame.to_csv(path),
    "pandas, tabs": lambda frame, path: frame.to_csv(path, sep="\t"),
    "pandas, filtered": lambda frame, path: frame.set_axis([3, 9, 4, 20]).to_csv(path),
    "pandas, saved twice": lambda frame, path: frame.reset_index().to_csv(path, index=False),
    "pandas, value first": lambda frame, path: frame.iloc[:, ::-1].to_csv(path),
    "pandas, printed": lambda frame, path: path.write_text(frame.to_string()),
    "pandas, workbook": lambda frame, path: frame.to_excel(path, engine="openpyxl"),
    "numpy": lambda frame, path: np.savetxt(path, frame, header=" ".join(frame)),
    "numpy, commas": lambda frame, path: np.savetxt(
        path, frame, delimiter=",", header=" ".join(frame)
    ),
    "write.csv": text('"","@","A"\n' + rows('"{n}",{x},{a}')),
    "write.csv2": text('"";"@";"A"\n' + rows('"{n}";{x};{a}').replace(".", ",")),
    "write.table": text('"@" "A"\n' + rows('"{n}" {x} {a}')),
    "markdown": text("|    | @ | A |\n|---:|---:|---:|\n" + rows("| {n} | {x} | {a} |", 0)),
    "metadata": text("Sample,B\nTemperature,37\n\n@,A\n" + rows("{x},{a}")),
    "a year": text("2024 biopsy series\n@ A\n" + rows("{x} {a}")),
    "units": text("@,A\nm,1\n" + rows("{x},{a}")),
    "labelled rows": lambda frame, path: frame.T.to_csv(path, header=False),
}
UNNAMED = {
    "pandas, array": lambda frame, path: pd.DataFrame(frame.values).to_csv(path),
    "pandas, bare array": lambda frame, path: pd.DataFrame(frame.values).to_csv(path, index=False),
    "pandas, printed array": lambda frame, path: path.write_text(str(pd.DataFrame(frame.values))),
    "pandas, series": lambda frame, path: pd.Series(A, X).to_csv(path),
    "numpy, rows": lambda frame, path: np.savetxt(path, (X, A)),
    "matlab, rows": text("0,0.25,0.5,1\n0.9,0.4,0.2,1\n"),
    "imagej": text(" ,@_(pixels),Gray_Value\n" + rows("{n},{x},{a}")),
    "metadata alone": text("Sample,B\nTemperature,37\n\n" + rows("{x},{a}")),
}


@pytest.mark.parametrize(
    ("reader", "name"), [(gg.profiles.from_table, "x"), (gg.Series.from_table, "t")]
)
@pytest.mark.parametrize("writer", WRITERS | UNNAMED)
def test_what_programs_write_by_default(tmp_path, writer, reader, name):
    path = tmp_path / ("data.xlsx" if "workbook" in writer else "data.txt")
    (WRITERS | UNNAMED)[writer](pd.DataFrame({name: X, "A": A}), path)
    for columns in (None, (name, "A")) if writer in WRITERS else (None,):
        found = reader(path, columns=columns)
        assert (getattr(found, name).tolist(), found.values.tolist()) == (X, A)
        if writer in WRITERS:
            assert f"{name} from '{name}" in repr(found) and "values from 'A" in repr(found)


@pytest.mark.parametrize(
    "header", ["Length (m),X (g/L)", "r (mm),x_O2", "z,X", "x,depth", "Ort,X (g/L)"]
)
def test_a_value_called_x_is_not_the_position(read, header):
    assert read(f"{header}\n0,1\n0.25,0.6\n1,0\n").x.tolist() == [0, 0.25, 1]


@pytest.mark.parametrize("header", ["pO2,Distance from vessel (mm)", "# A x", "A,r (mm)", "A,x_um"])
def test_the_header_finds_a_position_that_comes_second(read, header):
    assert read(f"{header}\n1,0\n0.6,0.25\n0,1\n").x.tolist() == [0, 0.25, 1]


def test_columns_settle_each_doubt(read):
    doubtful = "0,1\n0.1,0.9\n0.5,0.2\n1.0,1.0\n"
    assert read(doubtful, columns=(0, 1)).x[0] == 0
    assert read(doubtful, columns=("0", "1")).x[0] == 0.1
    assert read("0,1,2\n0.1,0.9,7.0\n0.5,0.2,8.0\n", columns=(0, 2)).values.tolist() == [7, 8]
    assert read(",A\n0,0.9\n1,0.4\n", columns=(0, 1)).x.tolist() == [0, 1]
    assert read("x (mm) A B\n0 1 2\n1 3 4\n", columns=("x (mm)", "A")).values.tolist() == [1, 3]
    with pytest.raises(gg.InputError, match="give their numbers"):
        read("x outer A B\n0 1 2\n1 3 4\n", columns=("x", "A"))
    with pytest.raises(gg.InputError, match="several columns"):
        read("x,A,A\n0,1,2\n1,3,4\n", columns=("x", "A"))


@pytest.mark.parametrize("order", [1, -1])
def test_a_position_twice_is_a_jump(read, order):
    table = read("x,A\n" + "\n".join(["0,1", "0.5,2", "0.5,0.1", "1,0.1"][::order]))
    assert table([0.25, 0.5, 0.75]).tolist() == [1.5, 0.1, 0.1]
    assert table.averages(gg.Mesh([0, 0.4, 0.6, 1])) == pytest.approx([1.4, 1.0, 0.1])
    assert gg.Mesh.fitted(0, 1, 7, table).pinned == (0.5,) and "1 jump" in repr(table)


@pytest.mark.parametrize(
    ("method", "options"),
    [("rodas5p", {}), ("bdf", {"rtol": 1e-10}), ("rk4", {"dt": 0.5, "restarts": [1, 2.2, 3]})],
)
def test_a_series_with_a_jump_and_extended_ends(method, options, tmp_path):
    series = gg.Series([1, 2.2, 2.2, 3], [1, 2.2, 0, 0.8], extend=True)  # one slope on both sides
    assert series([-50, 2, 2.2, 9]) == pytest.approx([1, 2, 0, 0.8])
    problem = gg.Problem(gg.Model({"u": series}), gg.Mesh([0, 1]), {"u": 0}, (0, 4))
    solution = gg.solve(problem, method, **options)
    assert solution["u"][-1, 0] == pytest.approx(1 + 1.92 + 0.32 + 0.8, rel=1e-7)
    later = gg.load(solution.save(tmp_path / "run.nc")).resume(5)
    assert later["u"][-1, 0] - solution["u"][-1, 0] == pytest.approx(0.8)


def test_values_at_bin_centres_are_extended_on_request(read):
    bins, case = "x,A\n0.25,1\n0.75,3\n", gg.load_case("periodic")
    with pytest.raises(gg.InputError, match="extend=True"):
        case.replace(parameters={"A": read(bins)})
    profile = case.replace(parameters={"A": read(bins, extend=True)}).parameter_profiles["A"]
    assert profile.averages(gg.Mesh.uniform(0, 1, 4)) == pytest.approx([1, 1.5, 2.5, 3])


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "data.xlsx"
    book.active.append(["Notes on the biopsy"])
    sheet = book.create_sheet("B")
    for row in [[None, "Biopsy B"], [], [None, "depth", "A"], *zip([None] * 4, X, A, strict=True)]:
        sheet.append(row)
    book.save(path)
    assert gg.profiles.from_table(path).values.tolist() == A
    other = book.create_sheet("C")
    for row in [["x", "A"], [0, 1], ["=A2+1", "=B2*2"], [2, 3]]:
        other.append(row)
    book.save(path)
    with pytest.raises(gg.InputError, match=r"'B', 'C'.*sheet="):
        gg.profiles.from_table(path)
    assert gg.profiles.from_table(path, sheet=1).x.tolist() == X
    with pytest.raises(gg.InputError, match="row 3: the formula"):
        gg.profiles.from_table(path, sheet="C")
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(gg.InputError, match="no xlsx workbook"):
        gg.profiles.from_table(path)


@pytest.mark.parametrize(
    "text",
    [
        'x,A\n0,"1,200.5"\n1,"2,000"\n',
        "x;A\n0;1.200,5\n1;2.000\n",
        "x;A\n0;1 200,5\n1;2\u00a0000\n",
        "x\tA\n0\t1'200.5\n1\t2'000\n",
    ],
)
def test_thousands_separators(text, tmp_path):
    (tmp_path / "a.csv").write_text(text, encoding="utf-8")
    assert gg.profiles.from_table(tmp_path / "a.csv").values.tolist() == [1200.5, 2000]


def test_a_comma_that_the_file_leaves_open_is_asked_about(tmp_path):
    (path := tmp_path / "a.csv").write_text('x,A\n0,"1,200"\n1,7\n')
    with pytest.raises(gg.InputError, match="ambiguous"):
        gg.profiles.from_table(path)
    assert [gg.profiles.from_table(path, decimal=mark).values[0] for mark in ".,"] == [1200, 1.2]


def test_formulas_that_xlsxwriter_left_as_zeros(tmp_path):
    import pandas as pd

    frame = pd.DataFrame({"x": [0, 1], "A": ["=A2+1", "=A3+1"]})
    frame.to_excel(tmp_path / "a.xlsx", index=False, engine="xlsxwriter")
    with pytest.raises(gg.InputError, match="has no stored value"):
        gg.profiles.from_table(tmp_path / "a.xlsx")


def test_formulas_that_computed_to_zero_or_to_nothing(tmp_path):
    import zipfile

    import xlsxwriter

    with xlsxwriter.Workbook(tmp_path / "raw.xlsx") as book:
        sheet = book.add_worksheet()
        for row, (x, value) in enumerate([(0, 5), (1, 0), ("gone", "gone")]):
            sheet.write_formula(row, 0, "=1", None, x)
            sheet.write_formula(row, 1, "=2", None, value)
    with (
        zipfile.ZipFile(tmp_path / "raw.xlsx") as raw,
        zipfile.ZipFile(tmp_path / "a.xlsx", "w") as a,
    ):
        for name in raw.namelist():  # as a spreadsheet saves it
            a.writestr(
                name, raw.read(name).replace(b' fullCalcOnLoad="1"', b"").replace(b"gone", b"")
            )
    assert gg.profiles.from_table(tmp_path / "a.xlsx").values.tolist() == [5, 0]
