"""Cells and files that say more than a number: detection limits, value labels, dates and large matrices."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import diffgraph_fast as dg
from diffgraph_fast.tables import TableError, read_table

AGREEMENT = dict(enumerate(["Strongly disagree", "Disagree", "Neutral", "Agree", "Strongly agree"], 1))


@pytest.mark.parametrize(
    ("cells", "ranks"),
    [
        ("<0.6 0.6 2.5 <0.6 1.5", [0, 1, 3, 0, 2]),
        ("<0,6 0,7 >9 ≥9 9", [0, 1, 3, 3, 2]),
        ("<5 2 <=1 7 <LOD", [0, 1, 0, 2, 0]),
        ("<-3 -2 0 >0 -1", [0, 1, 3, 4, 2]),
    ],
)
def test_values_beyond_a_limit_tie_at_that_end(cells, ranks, read):
    table = read("a;b\n" + "".join(f"{cell};{cell}\n" for cell in cells.split()))
    assert np.unique(table.values[:, 0], return_inverse=True)[1].tolist() == ranks
    assert any("detection limit" in note and "'a', 'b'" in note for note in table.notes)


def test_limits_leave_bands_gaps_and_stray_words_as_they_were(read, refusal):
    bands = read(
        "age,x,y\n"
        + "".join(f"{band},{k},{k * k % 7}\n" for k, band in enumerate(["<18", "18-65", ">65"] * 6))
    )
    assert bands.categories == ("age",)
    text = "a,b\n<1,1\n2,5\n3,2\n4,7\n5,1\n"
    assert np.isnan(read(text, missing=["<1"], gaps="keep").values[0, 0])
    assert "'haemolysed'" in refusal(text + "haemolysed,3\n6,2\n")


def test_a_data_frame_with_limits_keeps_most_of_each_weight():
    X = np.exp(dg.datasets.gaussian_pairs(1000, 4, rho=0.6)[0])
    frame = pd.DataFrame(np.where(X < 0.6, "<0.6", X.round(3).astype(str)), columns=list("abcd"))
    with pytest.warns(dg.DataWarning, match="detection limit"):
        graph = dg.DiffusionGraph(random_state=0).fit(frame)
    assert len(graph.edges_) == 2 and all(0.52 < edge.weight < 0.65 for edge in graph.edges_)
    assert np.isfinite(graph.edge_values(frame)).all()


@pytest.mark.parametrize("write", ["to_parquet", "to_stata"])
def test_a_missing_code_matches_in_single_precision(write, tmp_path):
    frame = pd.DataFrame({"a": [1.5, -999.9, 2.1, 0.3], "b": [2, 1, 7, 0.1]}, dtype="float32")
    getattr(frame, write)(tmp_path / "table")
    table = read_table(tmp_path / "table", columns=["a", "b"], missing=["-999.9"], gaps="keep")
    assert np.argwhere(np.isnan(table.values)).tolist() == [[1, 0]]


def test_a_missing_code_for_one_column_and_rows_to_leave_out(read, refusal):
    text = "a,b\n0,0\n2,5\n3,0\n4,7\n"
    table = read(text, missing=["a=0"], exclude_rows=[3], gaps="keep")
    np.testing.assert_array_equal(table.values, [[np.nan, 0], [3, 0], [4, 7]])
    assert table.lines == [2, 4, 5]
    assert np.isnan(read(text, exclude_rows=[3], gaps="keep", time_series=True).values[1]).all()
    assert "line 9" in refusal(text, exclude_rows=[9])


@pytest.mark.parametrize("program", ["sav", "dta"])
def test_value_labels_tell_gaps_ratings_and_categories(program, tmp_path):
    labels = {
        "rating": AGREEMENT | {6: "Don't know"},
        "ends": {1: "Left", 5: "Right", 6: "6. DK/Refused"},
        "shuffled": {1: "Agree", 2: "Disagree", 3: "Neutral"},
        "age": {1: "Under 18", 2: "18-64", 3: "65 or over"},
        "sex": {1: "Male", 2: "Female"},
        "region": {1: "North", 2: "South", 3: "West", 4: "Refused"},
    }
    frame = pd.DataFrame({name: np.arange(60) % max(own) + 1.0 for name, own in labels.items()})
    write = getattr(pytest.importorskip("pyreadstat"), f"write_{program}")
    write(frame, str(path := tmp_path / "survey"), variable_value_labels=labels)
    table = read_table(path, gaps="keep")
    assert table.names == tuple(labels)[:-1] and table.categories == ("region",)
    expected = [[1, 2, 3, 4, 5, np.nan]] * 2 + [[3, 1, 2] * 2, [1, 2, 3] * 2, [1, 2] * 3]
    np.testing.assert_array_equal(table.values[:6].T, expected)
    assert dict(table.others)["region"][:4].tolist() == ["North", "South", "West", ""]
    assert any("Don't know" in note and "missing" in note for note in table.notes)
    kept = read_table(path, gaps="keep", keep=["region"], missing=["west"])
    np.testing.assert_array_equal(kept.values[:4, -1], [1, 2, np.nan, np.nan])
    assert read_table(path, columns=["age", "region"], time_series=True).names == ("age", "region")


@pytest.mark.parametrize("unit", ["%tm", "%tq", "%tw", "%th", "%tmCCYY-NN", "%tdDD/NN/CCYY", "%td"])
def test_statas_dates_give_the_order(unit, tmp_path):
    frame = pd.DataFrame({"t": [203.0, 202, 201, 200], "a": [8.0, 4, 2, 1], "b": [27.0, 9, 3, 1]})
    pytest.importorskip("pyreadstat").write_dta(frame, str(tmp_path / "prices"), variable_format={"t": unit})
    assert read_table(tmp_path / "prices", returns="simple").values.tolist() == [[1, 2]] * 3


def test_columns_are_chosen_before_a_large_matrix_is_made_dense(tmp_path):
    matrix = sparse.random_array((2700, 32_738), density=2e-4, format="csr", rng=0, dtype=np.float32)
    pytest.importorskip("anndata").AnnData(sparse.csr_matrix(matrix)).write_h5ad(
        path := tmp_path / "cells.h5ad"
    )
    wanted = matrix.indices[:3].tolist()
    table = read_table(path, columns=wanted)
    np.testing.assert_array_equal(table.values, matrix[:, wanted].toarray())
    with pytest.raises(TableError, match="at most 18,518 with --columns"):
        read_table(path)


@pytest.mark.parametrize("is_sparse", [False, True])
def test_the_layout_of_early_anndata(is_sparse, tmp_path):
    pytest.importorskip("anndata")
    values = np.random.default_rng(0).poisson(2, (6, 3)).astype(np.float32)
    with pytest.importorskip("h5py").File(tmp_path / "old.h5ad", "w") as file:
        if is_sparse:
            group, matrix = file.create_group("X"), sparse.csr_matrix(values)
            group.attrs.update(h5sparse_format="csr", h5sparse_shape=values.shape)
            group.update(data=matrix.data, indices=matrix.indices, indptr=matrix.indptr)
        else:
            file["X"] = values
        file["obs"] = np.array([(f"cell{k}", k % 2) for k in range(6)], [("index", "S8"), ("batch", "i1")])
        file["var"] = np.array([(name,) for name in "abc"], [("index", "S8")])
        file["uns/batch_categories"] = np.array(["x", "y"], "S1")
    table = read_table(tmp_path / "old.h5ad", aside=["batch"])
    assert table.names == tuple("abc") and table.others[0][1].tolist() == list("xyxyxy")
    np.testing.assert_array_equal(table.values, values)


@pytest.mark.parametrize(
    ("size", "cause"), [("7000 7000 1", "nearly empty"), ("7000 7000 9000000", "too short")]
)
def test_a_tiny_file_cannot_claim_a_huge_matrix(size, cause, refusal):
    assert cause in refusal(f"%%MatrixMarket matrix coordinate real general\n{size}\n1 1 1.0\n")


def test_a_pyarrow_table():
    X, truth = dg.datasets.gaussian_pairs(200, 4)
    table = pytest.importorskip("pyarrow").table(
        dict(zip("abcd", X.T, strict=True)) | {"site": list("xyzw") * 50}
    )
    graph = dg.DiffusionGraph(adjust="site", random_state=0).fit(table)
    assert list(graph.feature_names_in_) == list("abcd") and (graph.adjacency_ == truth).all()
    assert graph.edge_values(table).shape == (200, 2)
