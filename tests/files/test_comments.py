"""Lines that start with #: comments, or a header, or data."""

import openpyxl
import pytest

from bayescov.data.files import read_table
from bayescov.errors import DataError

BODY = "1|0|2.5\n1|4|3.5\n2|0|4.5\n2|4|5.5\n"
Y = [2.5, 3.5, 4.5, 5.5]
COMMENTS = [
    "# Growth\n",
    "#animal|week|weight\n",
    "# Source unknown\n",
    '# A 12" ruler,"as usual\n',
    "# doses|10|20\n",
    "#Lengths; in mm, 1, 2, 3, of fish\n#\n\n" * 400,
    "  # indented\n# a|b|c\n\nThe title\n",
]
separators = pytest.mark.parametrize("separator", [",", ";", "\t", " "])


@separators
@pytest.mark.parametrize("comments", COMMENTS, ids=range(len(COMMENTS)))
def test_comments_above_the_header_are_skipped(read, comments, separator):
    table = read(f"{comments}fish|week|y\n{BODY}".replace("|", separator))
    assert table.to_dict("list") == {"fish": [1, 1, 2, 2], "week": [0, 4, 0, 4], "y": Y}


@separators
@pytest.mark.parametrize("comments", ["", "# Growth\n#a|b|c\n"])
@pytest.mark.parametrize("name", ["#", "#id", "#fish"])
def test_a_header_may_start_with_the_mark(read, comments, name, separator):
    table = read(f"{comments}{name}|week|y\n{BODY}".replace("|", separator))
    assert table.to_dict("list") == {name: [1, 1, 2, 2], "week": [0, 4, 0, 4], "y": Y}


def test_numpy_s_header(read):
    assert read(f"# Growth\n# fish week y\n{BODY}".replace("|", " ")).columns.tolist() == ["fish", "week", "y"]


@pytest.mark.parametrize("name", ["id", "#id", "#"])
@pytest.mark.parametrize("last", ["#2", "A2"])
def test_the_mark_in_cells_is_data(read, name, last):
    table = read(f"# Growth\n{name},tank,y\n#1,no. #3,NA\n#1,#4,3.5\n{last},#4,4.5\n")
    assert table[name].tolist() == ["#1", "#1", last]
    assert table["tank"].tolist() == ["no. #3", "#4", "#4"]


@pytest.mark.parametrize("gap", ["NA", "ND"])
def test_a_first_row_with_no_numbers_does_not_pass_for_the_header(read, gap):
    table = read(f"#id,arm,y\nAnn,high,{gap}\nBo,low,2.5\nCy,low,3.5\n", missing="ND")
    assert table["#id"].tolist() == ["Ann", "Bo", "Cy"]


def test_comments_above_what_r_writes(read):
    assert read('# Growth\n"id" "y"\n"1" "a b" 2.5\n"2" "c" 3.5\n')["id"].tolist() == ["a b", "c"]


def test_rows_keep_their_numbers(read):
    text = "# Growth\n#a,b,c\nid,week,y\n1,0,2.5\n1,4,3.5\n2,0,ill\n"
    with pytest.raises(DataError, match="'ill' in row 6"):
        read(text)
    assert read(text, header=2, text=["#a", "b", "c"])["c"].tolist() == ["y", "2.5", "3.5", "ill"]


def test_comments_that_outnumber_a_sheet_s_rows(tmp_path):
    book = openpyxl.Workbook()
    for row in [*[["# Growth"]] * 20, ["id", "week", "y"], [1, 0, 2.5], [1, 4, 3.5]]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    assert read_table(tmp_path / "a.xlsx")["y"].tolist() == [2.5, 3.5]
