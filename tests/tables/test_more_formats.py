import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest
from scipy import io as scipy_io
from scipy import sparse

from diffgraph_fast.tables import TableError, read_table

VALUES = np.random.default_rng(0).integers(0, 5, (12, 3)).astype(float)
FRAME = pd.DataFrame(VALUES, columns=["a", "b", "é"])
TEXT = FRAME.to_csv(index=False).encode()


def zipped(**members):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


def write_h5ad(path):
    anndata = pytest.importorskip("anndata")
    obs = pd.DataFrame(
        {"batch": pd.Categorical(list("xy") * 6), "depth": np.arange(12.0) ** 2}, index=list("ABCDEFGHIJKL")
    )
    anndata.AnnData(sparse.csr_matrix(VALUES), obs, pd.DataFrame(index=FRAME.columns)).write_h5ad(path)


def write_mtx(path):
    with path.open("wb") as file:
        scipy_io.mmwrite(file, sparse.coo_array(VALUES))


WRITERS = {
    "sav": lambda path: pytest.importorskip("pyreadstat").write_sav(FRAME, str(path)),
    "dta": lambda path: FRAME.to_stata(path, write_index=False, version=118),
    "old dta": lambda path: FRAME.rename(columns={"é": "c"}).to_stata(path, write_index=False, version=114),
    "h5ad": write_h5ad,
    "mtx": write_mtx,
    "csv": lambda path: path.write_bytes(TEXT),
}


@pytest.mark.parametrize(
    "pack", [bytes, gzip.compress, lambda content: zipped(**{"t.bin": content, "__MACOSX/._t": b""})]
)
@pytest.mark.parametrize("kind", WRITERS)
def test_every_format_gives_one_table_packed_or_not(kind, pack, tmp_path, read):
    WRITERS[kind](tmp_path / "table.h5ad")
    content = pack((tmp_path / "table.h5ad").read_bytes())
    assert np.array_equal(read(content).values, VALUES)
    assert np.array_equal(read(content, transpose=True).values, VALUES.T)


@pytest.mark.parametrize("kind", sorted(WRITERS.keys() - {"csv"}))
def test_a_file_that_is_cut_short_is_called_damaged(kind, tmp_path, refusal):
    WRITERS[kind](path := tmp_path / "table.h5ad")
    assert "damaged" in refusal(path.read_bytes()[: path.stat().st_size * 3 // 4])


@pytest.mark.parametrize(
    "pack", [gzip.compress, bz2.compress, lzma.compress, lambda content: zipped(t=content)]
)
def test_unpacking_is_limited(pack, read, refusal, monkeypatch):
    assert read(pack(TEXT)).names == ("a", "b", "é")
    assert "unpack" in refusal(pack(TEXT)[:-12]) or "damaged" in refusal(pack(TEXT)[:-12])
    monkeypatch.setattr("diffgraph_fast.tables.formats.MAX_BYTES", 1000)
    assert "unpacks to over the limit of 1,000 bytes" in refusal(pack(TEXT * 50))


def test_declared_missing_codes_are_gaps(tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    frame = FRAME.rename(columns={"é": "c"}).astype(object)
    frame.iloc[0, 0], frame.iloc[1, 1] = -9.0, 98.0
    ranges = {"a": [-9], "b": [{"lo": 90, "hi": 99}]}
    pyreadstat.write_sav(frame.astype(float), str(tmp_path / "t.sav"), missing_ranges=ranges)
    frame.iloc[0, 0], frame.iloc[1, 1] = "a", "b"
    pyreadstat.write_dta(frame, str(tmp_path / "t.dta"), missing_user_values={"a": ["a"], "b": ["b"]})
    for name in ("t.sav", "t.dta"):
        assert np.argwhere(np.isnan(read_table(tmp_path / name, gaps="keep").values)).tolist() == [
            [0, 0],
            [1, 1],
        ]


def test_annotations_are_not_variables_and_links_are_not_followed(tmp_path):
    write_h5ad(path := tmp_path / "cells.h5ad")
    table = read_table(path, aside=["depth"])
    assert table.names == ("a", "b", "é") and table.others[0][1][-1] == 121
    assert dict(table.others)["batch"].tolist() == list("xy") * 6
    h5py = pytest.importorskip("h5py")
    with h5py.File(path, "a") as file:
        file.move("X", "elsewhere")
        file["X"] = h5py.SoftLink("elsewhere")
    with pytest.raises(TableError, match="'X' is a link"):
        read_table(path)


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (gzip.compress(b"X\n\0\0\0\3\0\4", mtime=0), "R's own format"),
        (b"ARROW1\0\0", "Feather"),
        (b"SQLite format 3\0", "SQLite"),
        (b"\0" * 12 + b"\xc2\xea\x81\x60", "SAS"),
        (zipped(**{"content.xml": b""}), "ods"),
        (zipped(a=TEXT, b=TEXT), "2 files ('a', 'b')"),
        (bytes(range(256)), "binary"),
        (b"%%MatrixMarket matrix coordinate real general\n100000 40000 0\n", "limit"),
    ],
)
def test_other_formats_are_named(content, name, refusal):
    assert name in refusal(content) and "encoding" not in refusal(content)


@pytest.mark.parametrize(
    "answers",
    [
        ["Strongly Disagree", "disagree", "Somewhat disagree", "Neither agree nor disagree", "Agree"],
        ["Never", "Rarely", "Sometimes", "Often", "Always"],
        ["None", "Mild", "Moderate", "Severe", "Very severe"],
        ["1 - Poor", "2 - Fair", "3 - Good", "4 - Very good", "5 - Excellent"],
        ["1 = Not at all", "2", "3", "4", "5 = Extremely"],
        ["Awful (1)", "Meh (2)", "Fine (3)", "Nice (4)", "Great (5)"],
    ],
)
def test_answers_in_words_are_ratings(answers, read):
    picks = [(3, 0), (0, 4), (4, 1), (1, 2), (2, 3), (3, 3)]
    lines = ["q1,q2", *(f"{answers[a]},{answers[b]}" for a, b in picks), f"Don't know,{answers[0]}"]
    table = read("\n".join(lines))
    assert np.array_equal(table.values - 1, picks)
    note = next(note for note in table.notes if "as ratings" in note)
    assert note.index(answers[0].lower()) < note.index(answers[-1].lower())


@pytest.mark.parametrize(
    "words", [("Agree", "Banana", "Disagree"), ("1-Jan", "2-Jan", "3-Jan"), ("5 kg", "6 lb", "7 oz")]
)
def test_other_words_stay_text(words, read):
    assert read("a,b,c\n" + "".join(f"{k},{k * k},{word}\n" for k, word in enumerate(words))).names == (
        "a",
        "b",
    )


def test_columns_set_aside_stay_with_their_rows(read):
    lines = [
        "date,p,q,site",
        *(f"2024-01-{9 - k:02},{'' if k == 5 else k + 2},{k * k + 1},s{k}" for k in range(8)),
    ]
    table = read("\n".join(lines), returns="simple", aside=["site"])
    assert table.others[0][1].tolist() == ["s6", "s3", "s2", "s1", "s0"] and table.lines == [8, 5, 4, 3, 2]
    table = read("\n".join(lines), time_series=True, gaps="keep", aside=["4"])
    assert table.others[0][1].tolist() == [f"s{k}" for k in range(7, -1, -1)] and np.isnan(table.values[2, 0])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_matrix_market_as_an_editor_saves_it(encoding, read):
    text = "%%MatrixMarket matrix coordinate integer general\r\n3 2 2\r\n1 2 7\r\n3 1 4\r\n"
    assert read(text.encode(encoding)).values.tolist() == [[0, 7], [0, 0], [4, 0]]


def test_labels_that_look_alike_are_one_or_get_a_note(read):
    sites = ["K\u00f6ln", "Ko\u0308ln", "Oslo", "\uff2fslo", "oslo."]
    table = read(
        "site,a,b\n" + "".join(f"{site},{k}.5,{k * k}\n" for k, site in enumerate(sites)), aside=["site"]
    )
    assert table.others[0][1].tolist() == ["K\u00f6ln", "K\u00f6ln", "Oslo", "Oslo", "oslo."]
    assert "'Oslo' and 'oslo.' in 'site' as different" in table.notes[-1]
