"""The table reader, on files as spreadsheets save them."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qjax import ModelError
from qjax._core.errors import TooLargeError
from qjax.optimize._fit import tables
from qjax.optimize._fit.tables import delimited

PLAIN = "Users,Débit,Wait\n1,0.5,2.25\n1200,1033.5,\n"
TABLE = {"Users": [1, 1200], "Débit": [0.5, 1033.5], "Wait": [2.25, None]}


def columns(sheet, decimal=None):
    return {
        header: [None if math.isnan(x) else x for x in sheet.column(k, decimal).values]
        for k, header in enumerate(sheet.headers)
    }


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("csv") / "load.csv"

    def run(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return tables.read(path)

    return run


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("ending", ["\r\n", "\r"])
def test_every_encoding_and_line_end_gives_the_same_table(read, encoding, ending):
    assert columns(read(PLAIN.replace("\n", ending).encode(encoding))) == TABLE


FORMS = {
    "semicolons": "Users;Débit;Wait\n1;0,5;2,25\n1200;1033,5;\n",
    "tabs": PLAIN.replace(",", "\t"),
    "tabs and decimal commas": "Users\tDébit\tWait\n1\t0,5\t2,25\n1200\t1033,5\n",
    "declared": "sep=;\nUsers;Débit;Wait\n1;0.5;2.25\n1200;1033.5;\n",
    "declared oddly": "sep=:\n" + PLAIN.replace(",", ":"),
    "title": "Load test, 3 May\n\n" + PLAIN,
    "padded title": "Load test,,\nRun,3,\n,,\n" + PLAIN,
    "empty rows": PLAIN.replace("\n", "\n,,\n\n"),
    "empty columns": ",Users,Débit,Wait,\n,1,0.5,2.25,\n,1200,1033.5,,\n",
    "index": ",Users,Débit,Wait\n0,1,0.5,2.25\n1,1200,1033.5,\n",
    "quotes": '"Users", "Débit","Wait"\n"1","0,5","2,25"\n"1200","1033,5",""\n',
    "apostrophes": "'Users,'Débit,Wait\n1,0.5,2.25\n1200,1033.5,n/a\n",
    "thousands commas": 'Users,Débit,Wait\n1,0.5,2.25\n"1,200","1,033.5",\n',
    "thousands points": "Users;Débit;Wait\n1;0,5;2,25\n1.200;1.033,5;\n",
    "thousands spaces": "Users;Débit;Wait\n1;0,5;2,25\n1\u00a0200;1\u202f033,5;-\n",
    "exponents": "Users,Débit,Wait\n1,5E-01,２．２５\n1.2e3,+1033.5,NaN\n",
    "joined": "Users,Débit,Wait\n1,0.5,2.25\n# second run\nUsers,Débit,Wait\n1200,1033.5,\n",
}


@pytest.mark.parametrize("text", FORMS.values(), ids=FORMS)
def test_every_layout_gives_the_same_table(read, text):
    assert columns(read(text)) == TABLE


def test_rows_know_their_lines_and_cells_their_percent_signs(read):
    sheet = read('sep=;\nTitle\n"a\nb";c\n\n1;50 %\n2;0,5\n')
    assert sheet.headers == ["a b", "c"]
    assert sheet.lines.tolist() == [6, 7]
    assert [part.tolist() for part in sheet.column(1)] == [[50, 0.5], [True, False]]


def test_no_row_is_lost_to_a_repeated_header_or_a_row_of_dashes(read):
    table = columns(read("a,b\n-,-\n1,\na,b\n2,3\n"))
    assert table == {"a": [None, 1, 2], "b": [None, None, 3]}


def test_a_row_of_units_joins_the_headers(read):
    assert read("Users,Wait,CPU\n,[ms],%\n1,2,3\n").headers == ["Users", "Wait (ms)", "CPU (%)"]


def test_a_quoted_name_in_a_path_survives_with_or_without_csv_quotes(read):
    sheet = read('stations."a b".demand,"stations.""c, d"".demand"\n1,2\n')
    assert sheet.headers == ['stations."a b".demand', 'stations."c, d".demand']


@pytest.mark.parametrize(
    ("text", "point", "comma"),
    [("a;b\n1;1.234\n", 1.234, 1234), ('a,b\n1,"1,234"\n', 1234, 1.234)],
)
def test_an_ambiguous_number_is_named_until_the_mark_is_given(read, text, point, comma):
    with pytest.raises(ModelError, match=r"Line 2, column 'b': '1.234' is .* --decimal"):
        columns(read(text))
    assert columns(read(text), "point")["b"] == [point]
    assert columns(read(text), "comma")["b"] == [comma]


def test_a_point_between_commas_is_a_decimal_point(read):
    assert columns(read("a,b\n1,1.234\n"))["b"] == [1.234]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,2\n2,12 ms\n", "Line 3, column 'b': '12 ms' is not a number"),
        ("a;b\n1;2\n2;1,23,4\n", "'1,23,4' is not a number"),
        ("a,b\n1,10²\n", "'10²' is not a number"),
        ("a;b\n1;0,5\n2;0.5\n3;1,234\n", "Line 4, .* do not settle"),
        ("a,b\n1,2\n2,0,5\n", "Line 3 has 3 cells, but line 1 has 2"),
        ('a,b\n1,2\n2,3\n3,"4\n5,6\n', "Line 4 opens a quote"),
        ('a,b\n1,"2\n', "Line 2 opens a quote"),
        ("1,2\n3,4\n", "no row of headers"),
        ("a,b\n", "no row of headers"),
        ("", "empty. Give a row of headers"),
        (b"PK\3\4\0\0a", "Save the sheet as CSV"),
    ],
)
def test_a_refusal_names_the_place_and_the_cause(read, content, message):
    with pytest.raises(ModelError, match=message):
        columns(read(content))


def test_the_limit_on_rows_is_exact(read, monkeypatch):
    monkeypatch.setattr(tables.sheet, "MAX_ROWS", 1000)
    text = "a,b\n" + "1,2\n" * 1000
    assert len(read(text).lines) == 1000
    with pytest.raises(TooLargeError, match="1,000 rows"):
        read(text + "1,2\n")


PIECES = [*"ab12 ,;\t\n\r\".%e-'#\0é", "sep=", "a,b\n1,2\n", "ms", "1.234", "\ufeff"]


@settings(derandomize=True, database=None, deadline=None, max_examples=300)
@given(st.binary() | st.lists(st.sampled_from(PIECES), max_size=30).map("".join))
def test_any_bytes_give_a_table_or_a_refusal(read, content):
    try:
        sheet = read(content)
        table = [sheet.column(k).values for k in range(len(sheet.headers))]
    except ModelError:
        return
    assert {len(column) for column in table} == {len(sheet.lines)}


@settings(derandomize=True, database=None, deadline=None)
@given(
    st.lists(st.tuples(*[st.floats(-1e9, 1e9).map(lambda x: round(x, 3))] * 2), min_size=1),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", ".")]),
)
def test_numbers_are_read_as_written_or_refused_as_ambiguous(rows, style):
    delimiter, mark = style
    lines = [delimiter.join(repr(x).replace(".", mark) for x in row) for row in rows]
    sheet = delimited.parse("\n".join([f"a{delimiter}b", *lines]))
    try:
        table = columns(sheet)
    except ModelError:
        assert all(len(repr(x).partition(".")[2]) == 3 for row in rows for x in row)
        table = columns(sheet, "point" if mark == "." else "comma")
    assert list(zip(*table.values(), strict=True)) == rows
