import numpy as np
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
        ("0,1\n0.5,2\n0.5,3\n1,4\n", "row 3.*repeats"),
        ("0,1\n0.7,2\n0.5,3\n1,4\n", "row 3.*out of order"),
        ("0,1\n1,1e999\n", "row 2.*too large"),
        ("x,A\n0,1\n", "two rows"),
        ("", "no row"),
    ],
)
def test_doubtful_tables_are_refused(read, text, words):
    with pytest.raises(gg.InputError, match=r"tissue\.csv: .*" + words):
        read(text)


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
        assert (np.diff(gg.profiles.from_table(path).x) > 0).all()
    except gg.InputError:
        return
