import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import diffgraph_fast as dg
from tests.exact import framed_lattice, gaussian, relative_error, two_gaussians

NAMES = ("mean_abs", "std_abs", "mean", "floor")
MODEL = two_gaussians(37)
PAIRS = np.array([[0, 1], [36, 5], [5, 36], [9, 9], [0, 0], [0, 1], [20, 21]])


@pytest.mark.parametrize("backend", ["cpu", "reference"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sampler": "probes", "n_trajectories": 24},
        {"sampler": "midpoint"},
        {"n_trajectories": 83},
        {"n_trajectories": 83, "variance_reduction": False, "sampler": "ddpm"},
    ],
)
def test_entries_are_those_of_the_dense_result(options, backend):
    options = {"levels": [1, 9], "seed": 4, **options}
    listed = dg.pair_stats(MODEL, MODEL.rows(5), PAIRS, backend=backend, **options)
    whole = dg.hessian_stats(MODEL, MODEL.rows(5), **options)
    assert np.array_equal(listed.pairs, PAIRS)
    assert relative_error(listed.diagonal, whole.mean.diagonal(dim1=1, dim2=2)) < 1e-3
    for name in NAMES:
        expected = getattr(whole, name)[:, PAIRS[:, 0], PAIRS[:, 1]]
        # Where probes are nearly exact, their floor is itself rounding.
        size = listed.mean if name == "floor" and listed.sampler == "probes" else expected
        assert (getattr(listed, name) - expected).norm() < 1e-3 * size.norm()


def test_it_saves_loads_and_resumes(tmp_path):
    options = {"levels": [2, 9], "n_trajectories": 20, "checkpoint": tmp_path / "run"}
    first = dg.pair_stats(MODEL, MODEL.rows(3), PAIRS, **options)
    (tmp_path / "run" / "level-9.safetensors").unlink()
    dg.pair_stats(MODEL, MODEL.rows(3), PAIRS, **options).save(tmp_path / "stats")
    again = dg.load_stats(tmp_path / "stats")
    assert repr(again) == repr(first) and "7 pairs, D=37" in repr(again)
    assert all(
        torch.equal(getattr(again, name), getattr(first, name)) for name in (*NAMES, "pairs", "diagonal")
    )
    with pytest.raises(ValueError, match="differs in its pairs"):
        dg.pair_stats(MODEL, MODEL.rows(3), PAIRS[:2], **options)
    with pytest.raises(ValueError, match="differs in its pairs"):
        dg.hessian_stats(MODEL, MODEL.rows(3), **options)


@pytest.mark.parametrize(
    ("pairs", "message"),
    [
        ([[0, 1], [2, 37]], r"pairs\[1\] is \(2, 37\).*out of range.*0 to 36"),
        ([[-1, 1]], "out of range"),
        (np.array([[0, 2**32 + 1]], dtype=np.uint64), "out of range"),
        ([0, 1], r"shape \(P, 2\)"),
        ([[0.0, 1.5]], "integers"),
        ([[True, False]], "integers"),
        ([[0, 1], [2]], "array of integers"),
    ],
)
def test_bad_pairs(pairs, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dg.pair_stats(MODEL, MODEL.rows(2), pairs)


@pytest.mark.parametrize("method", ["auto", "kmeans"])
def test_a_window_gives_the_graph(method):
    model, truth = framed_lattice((9, 10), 1)
    stats = dg.pair_stats(model, model.rows(16).view(16, 1, 9, 10), dg.grid_pairs((9, 10), 2), levels=[3, 12])
    assert np.array_equal(dg.select_graph(stats, method).toarray(), truth)


def test_a_list_of_nothing_but_edges_or_of_nothing_is_kept_whole():
    model, chain = gaussian(12), dg.grid_pairs((12,), 1)
    for pairs in (np.vstack([chain, chain[:3, ::-1], [[4, 4]]]), chain[:0]):
        graph = dg.select_graph(dg.pair_stats(model, model.rows(8), pairs, levels=[2, 9]))
        assert graph.nnz == (22 if len(pairs) else 0)


@given(
    shape=st.lists(st.integers(1, 4), min_size=1, max_size=3),
    radius=st.floats(0, 5),
    channels=st.integers(1, 2),
)
def test_grid_pairs_are_all_those_in_reach(shape, radius, channels):
    places = np.indices((channels, *shape))[1:].reshape(len(shape), -1).T
    near = np.linalg.norm(places[:, None] - places, axis=2) <= radius
    assert np.array_equal(dg.grid_pairs(shape, radius, channels=channels), np.argwhere(np.triu(near, 1)))


def test_fifty_thousand_variables_fit_in_two_gibibytes():
    command = [sys.executable, "-m", "benchmarks.long_chain", "50000", "4", "2"]
    error, wrong, peak = map(float, subprocess.check_output(command, cwd=Path(__file__).parents[2]).split())
    assert error < 0.03 and wrong == 0 and peak < 2048
