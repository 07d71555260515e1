import pytest


def table_with(cells, name="a", delimiter=";"):
    rows = [(name, "b"), *((cell, 7 * row % 5) for row, cell in enumerate(cells))]
    return "".join(f"{first}{delimiter}{second}\n" for first, second in rows)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,234.5", "2,000", "1,23,456"], [1234.5, 2000, 123456]),
        (["1.234,5", "2.000", "0,125"], [1234.5, 2000, 0.125]),
        (["1\u202f234,5", "1 000", "1'200"], [1234.5, 1000, 1200]),
        (["5%", "-2.5 %", "0"], [5, -2.5, 0]),
        (["$1,200.50", "($3.00)", "-$4"], [1200.5, -3, -4]),
        (["3,5 €", "2,0-", "\uff11\uff12"], [3.5, -2, 12]),
        (["TRUE", "false", "True"], [1, 0, 1]),
        (["Y", "N", "N"], [1, 0, 0]),
        (["5", "5", "5"], [5, 5, 5]),
    ],
)
def test_spellings_of_numbers(read, cells, expected):
    assert read(table_with(cells)).values[:, 0].tolist() == expected


@pytest.mark.parametrize(
    ("mark", "as_decimal", "as_thousands"), [(",", "comma", "point"), (".", "point", "comma")]
)
def test_ambiguous_mark_is_settled_by_the_flag(read, refusal, mark, as_decimal, as_thousands):
    content = table_with([f"1{mark}234", f"2{mark}500", "7"])
    assert f"line 2, column 'a': '1{mark}234'" in refusal(content)
    assert read(content, decimal=as_decimal).values[0, 0] == 1.234
    assert read(content, decimal=as_thousands).values[0, 0] == 1234


@pytest.mark.parametrize("delimiter", ";\t")
def test_other_columns_settle_the_mark(read, delimiter):
    content = "a;b\n1.234;0,5\n2.500;2\n3.000;1\n".replace(";", delimiter)
    assert read(content).values[:, 0].tolist() == [1234, 2500, 3000]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1.5", "2,5", "3.5"], "line 3, column 'a': '2,5' has another decimal mark"),
        (["5%", "0.05", "6%"], "line 3, column 'a': '0.05' is not in the unit of '5%'"),
        (["$5", "€5", "$6"], "'€5' is not in the unit"),
        (["1.5", "2.5²", "3.5"], "'2.5²' is not a number"),
        (["yes", "no", "maybe", "no"], "'maybe' is not a number"),
        (["1.5", "lost", "lost", "lost", "2.5"], "--missing 'lost'"),
    ],
)
def test_mixed_columns_are_refused(refusal, cells, expected):
    assert expected in refusal(table_with(cells))


def test_wrong_decimal_flag_does_not_drop_the_column(refusal):
    assert "another decimal mark" in refusal(
        table_with(["1.5", "2.5", "3.5"], delimiter=","), decimal="comma"
    )


@pytest.mark.parametrize("row", [0, 400, 599])
def test_stray_word_is_an_error_until_declared_missing(read, refusal, row):
    cells = [f"{n}.5" for n in range(600)]
    cells[row] = "lost"
    content = table_with(cells, delimiter=",")
    assert f"line {row + 2}, column 'a': 'lost'" in refusal(content)
    assert read(content, missing=["LOST"]).values[:, 0].tolist() == [n + 0.5 for n in range(600) if n != row]


@pytest.mark.parametrize(
    "word", ["", "NA", "n/a", "NaN", "null", "-", ".", "?", "#DIV/0!", "#N/A", "-Inf", "-999.0"]
)
def test_rows_with_missing_values_are_dropped(read, word):
    table = read(table_with(["1.5", word, "2.5", "3.5"]), missing=["-999"])
    assert table.values.tolist() == [[1.5, 0], [2.5, 4], [3.5, 1]]
    assert "1 of 4 rows" in table.notes[0]
    assert "'a' (1)" in table.notes[0]


def test_too_few_complete_rows_name_the_column(refusal):
    message = refusal(table_with(["1.5"] * 4 + [""] * 26))
    assert "only 4 of 30 rows" in message
    assert "'a' (26)" in message


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("dose", [1, 2, 3, 4, 5, 6]),
        ("lipid", [4, 9, 12, 30, 31, 50]),
        ("COVID", [4, 9, 12, 30, 31, 50]),
        ("Id", [0.5, 0.7, 0.1, 0.9, 0.3, 0.2]),
        ("index", [40, 12, 77, 31, 50, 8]),
        ("time", [310, 325, 390, 402, 515, 800]),
    ],
)
def test_measurements_are_not_taken_for_identifiers(read, name, cells):
    assert read(table_with(cells, name)).values[:, 0].tolist() == cells


PEOPLE = "id,age,height,weight\n11,30,1.8,80.5\n12,41,1.6,\n13,25,1.7,66.5\n14,58,1.9,90.5\n"


@pytest.mark.parametrize(
    ("options", "names", "n_rows"),
    [
        ({}, ("age", "height", "weight"), 3),
        ({"exclude": "weight"}, ("age", "height"), 4),
        ({"columns": ["Height", "1"]}, ("height", "id"), 4),
        ({"keep": ["id"], "exclude": ["3"]}, ("id", "age", "weight"), 3),
    ],
)
def test_choosing_columns(read, options, names, n_rows):
    table = read(PEOPLE, **options)
    assert (table.names, len(table.values)) == (names, n_rows)


def test_unknown_column_gets_a_suggestion(refusal):
    assert "did you mean 'height'?" in refusal(PEOPLE, columns=["heigth", "age"])
