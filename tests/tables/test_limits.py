import io
import zipfile

import pytest

from diffgraph_fast.tables import TableError, limits, read_table


def test_large_file_is_refused_unread(tmp_path):
    path = tmp_path / "sparse.csv"
    with path.open("wb") as stream:
        stream.truncate(limits.MAX_BYTES + 1)
    with pytest.raises(TableError, match="1,073,741,825 bytes"):
        read_table(path)


@pytest.mark.parametrize("delimiter", ",; ")
def test_too_many_columns(refusal, delimiter):
    assert "50,000 columns" in refusal(f"1.5{delimiter}" * 60_000)


def test_too_many_rows(refusal):
    assert "5,000,000 rows" in refusal("\n" * 5_000_001)


def test_padding_of_short_rows_counts_as_cells(refusal):
    header = ",".join(f"v{number}" for number in range(10_000))
    assert "50,000,000 cells" in refusal(header + "\n" + "1.5,2.5\n" * 6000)


def test_zip_bomb(refusal):
    pytest.importorskip("openpyxl")
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", b" " * 2**25)
    assert "100 times its size" in refusal(stream.getvalue())


def test_paths_that_are_not_files(tmp_path):
    with pytest.raises(TableError, match="folder"):
        read_table(tmp_path)
    with pytest.raises(TableError, match=r"cannot read .*absent\.csv"):
        read_table(tmp_path / "absent.csv")
