import codecs
import gzip
import re

import pytest

HEADER = "Größe,b,c\n"
BODY = "1.5,-2.25,30\n0.5,4.75,10\n-3.5,1.25,70\n2.5,0.75,20\n8.5,6.5,40\n4.5,3.25,90\n"
CLEAN = HEADER + BODY
VALUES = [[float(cell) for cell in line.split(",")] for line in BODY.splitlines()]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def with_first_column(heading, cells):
    return heading + HEADER + "".join(f"{a},{b}\n" for a, b in zip(cells, BODY.splitlines(), strict=True))


SAME_WITHOUT_NOTES = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "utf-16-be with mark": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace(",", "   "),
    "savetxt": "# " + CLEAN.replace(",", " "),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "decimal commas in quotes": re.sub(r"[^;\n]+", r'"\g<0>"', EUROPEAN).replace(";", ","),
    "sep line": "sep=;\n" + EUROPEAN,
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "trailing delimiters in data only": HEADER + BODY.replace("\n", ",\n"),
    "empty rows": CLEAN.replace("\n", "\n,,\n  \n"),
    "empty columns": CLEAN.replace(",", ",,"),
    "unicode minus": CLEAN.replace("-", "\u2212"),
    "nul padding": CLEAN.replace("b,", "b\0\0,"),
}
SAME_WITH_NOTE = {
    "cp1252": (CLEAN.encode("cp1252"), "Windows-1252"),
    "partly utf-8": (CLEAN.encode() + "Source: café\n".encode("cp1252"), "Windows-1252"),
    "title": ("Results, first wave\n\n" + CLEAN, "skipped line 1 above"),
    "export details": ("Rows,6\nBy,Ann\n" + CLEAN, "skipped lines 1, 2 above"),
    "group names": ("Body,Body,Mind\n" + CLEAN, "skipped line 1 above"),
    "units": (HEADER + "cm,kg,s\n" + BODY, "skipped line 2 below"),
    "totals": (CLEAN + "Total,1,2\nSource: a survey\n", "lines 8, 9"),
    "unlabelled totals": (CLEAN + "14,14.25,260\n", "line 8, the sum"),
    "joined files": (CLEAN.replace("2.5,0.75", HEADER + "2.5,0.75"), "line 5"),
    "pandas index": (with_first_column(",", [4, 0, 9, 2, 3, 1]), "row numbers"),
    "pandas index saved twice": (with_first_column("Unnamed: 0,", range(6)), "'Unnamed: 0'"),
    "R row names": (with_first_column("", [f'"{n}"' for n in range(1, 7)]), "one field short"),
    "ids": (with_first_column("patientID,", [7, 7, 3, 3, 9, 9]), "'patientID'"),
    "dates": (with_first_column("when,", [f"{n}.01.2024" for n in range(1, 7)]), "dates: 'when'"),
    "compact dates": (with_first_column("when,", range(20240101, 20240107)), "dates: 'when'"),
    "years": (with_first_column("Year,", [1990, 1995, 2000, 2001, 2002, 2003]), "dates: 'Year'"),
    "labels with underscores": (with_first_column("well,", [f"1_{n}" for n in range(6)]), "text: 'well'"),
    "text over two lines": (with_first_column("remark,", ['"a,\nb"'] * 6), "text: 'remark'"),
}


@pytest.mark.parametrize("name", SAME_WITHOUT_NOTES)
def test_other_ways_to_save_give_the_clean_table(read, name):
    table = read(SAME_WITHOUT_NOTES[name])
    assert (table.names, table.values.tolist(), table.notes) == (("Größe", "b", "c"), VALUES, ())


@pytest.mark.parametrize("name", SAME_WITH_NOTE)
def test_what_is_left_out_or_assumed_is_noted(read, name):
    content, note = SAME_WITH_NOTE[name]
    table = read(content)
    assert (table.names, table.values.tolist()) == (("Größe", "b", "c"), VALUES)
    assert note in " ".join(table.notes)


def test_encoding_option(read):
    assert read(("вес,b,c\n" + BODY).encode("cp1251"), encoding="cp1251").names[0] == "вес"


def test_no_header(read):
    table = read(BODY)
    assert (table.names, table.values.tolist()) == (("column_1", "column_2", "column_3"), VALUES)


@pytest.mark.parametrize("header", ["0,1,2", "2019,2020,2021", "400,450,520"])
def test_numbers_as_names(read, header):
    table = read(f"{header}\n{BODY}")
    assert (table.names, table.values.tolist()) == (tuple(header.split(",")), VALUES)


def test_doubtful_first_line_is_settled_by_the_flag(read, refusal):
    content = "7203,6758,9984\n" + BODY
    assert "--header-line 1" in refusal(content)
    assert read(content, header_line=1).values.tolist() == VALUES
    assert read(content, header_line=0).values.tolist() == [[7203, 6758, 9984], *VALUES]


def test_names_are_unique_and_on_one_line(read):
    table = read('a,a,a_2,,"x\ny"\n' + "1.5,2,3,4,5\n" * 3)
    assert table.names == ("a", "a_3", "a_2", "column_4", "x y")


def test_short_line_is_dropped_and_named(read):
    table = read(CLEAN + "1.5,2\n")
    assert table.values.tolist() == VALUES
    assert "too few fields (line 8)" in table.notes[0]


def test_footer_flag_overrides_detection(read):
    assert read(CLEAN, footer_rows=2).values.tolist() == VALUES[:-2]
    assert len(read(CLEAN + "14,14.25,260\n", footer_rows=0).values) == 7


def test_category_in_the_last_row_is_not_a_summary(read):
    content = with_first_column("grade,", ["Average", "Tall", "Short", "Tall", "Short", "Average"])
    assert read(content).values.tolist() == VALUES


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("", {}, "empty"),
        (HEADER, {}, "no rows"),
        (HEADER + "1.5,2,3\n", {}, "1 row of data"),
        (CLEAN + "1,234.5,2,3\n", {}, "line 8 has 4 fields"),
        (CLEAN.replace("0.5,", '"0.5,'), {}, "line 3: a quotation mark"),
        ("a\n1.5\n2.5\n3.5\n", {}, "1 column of numbers"),
        (CLEAN, {"header_line": 0}, "or --header-line"),
        (gzip.compress(gzip.compress(CLEAN.encode(), mtime=0), mtime=0), {}, "holds a gzip file"),
        (bytes(range(256)), {}, "binary"),
        (CLEAN, {"encoding": "ascii"}, "not valid ascii at byte 2"),
        (CLEAN, {"encoding": "klingon"}, "--encoding 'klingon'"),
        (CLEAN, {"delimiter": "ab"}, "--delimiter"),
        (CLEAN, {"header_line": 99}, "--header-line 99"),
        (CLEAN, {"sheet": "1"}, "--sheet does not apply"),
        (CLEAN, {"returns": "percent"}, "--returns takes"),
        (CLEAN, {"order": "oldest-first"}, "without --returns"),
    ],
)
def test_refusals_name_the_cause(refusal, content, options, expected):
    assert expected in refusal(content, **options)
