"""Files that each version of the formats wrote. Every later release must open them: never make them again."""

import json
import lzma
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from safetensors.torch import load_file

import diffgraph_fast as dg
from diffgraph_fast.cli import main
from diffgraph_fast.models.paper import PaperNetwork
from diffgraph_fast.training.loop import Recipe, Run, train
from diffgraph_fast.training.objectives import NoiseError
from tests.exact import gaussian, relative_error
from tests.release import answers

STORED = Path(__file__).parents[1] / "stored" / "v1"
# Exact in binary, since a checkpoint knows its data and its schedule by their bits.
ROWS = (torch.arange(24.0).view(12, 2) * 5 % 16 - 8) / 8
SCHEDULE = dg.Schedule(torch.ones(12), torch.arange(1, 13) / 32)


def expected(name):
    records = (json.loads((STORED / file).read_text()) for file in ("expected.json", "pickles.json"))
    return next(record[name] for record in records if name in record)


def unpickled(name):
    return pickle.loads((STORED / f"{name}.pickle").read_bytes())


def assert_same_edges(graph, edges):
    assert [list(edge[:2]) for edge in graph.edges_] == [edge[:2] for edge in edges]
    for (_, _, *values), (_, _, *stored) in zip(graph.edges_, edges, strict=True):
        assert values == pytest.approx(stored, abs=1e-5)


def outputs(model):
    x = torch.arange(2.0 * model.dim).sin().view(2, *model.shape)
    return model(x, torch.tensor([2, 11])).detach().flatten()


def sample_levels(checkpoint):
    return dg.hessian_stats(
        gaussian(2, schedule=SCHEDULE),
        ROWS,
        levels=[4, 9],
        n_trajectories=256,
        checkpoint=checkpoint,
        check=False,
    )


def train_network(checkpoint):
    model, run = (
        PaperNetwork((2,), SCHEDULE, width=4, depth=1),
        Run(0, False, checkpoint / "training.safetensors"),
    )
    train(model, NoiseError(SCHEDULE, 11, ROWS.device), ROWS, Recipe(steps=3, batch=4, rate=0.01), run)
    return model


@pytest.mark.parametrize("name", ["table", "paper", "pixels", "unet"])
def test_models(name):
    assert relative_error(outputs(dg.load_model(STORED / f"{name}.safetensors")), expected(name)) < 1e-4


def test_statistics():
    stats = dg.load_stats(STORED / "stats.safetensors")
    assert (stats.levels, stats.noise, stats.n_anchors) == ((4, 9), (5 / 32, 10 / 32), 12)
    assert relative_error(stats.mean.flatten(), expected("stats")) < 1e-5
    assert stats.floor is None
    stats = unpickled("estimator").stats_
    assert np.array_equal(dg.select_graph(stats), dg.select_graph(stats, "kmeans"))


def test_checkpoints(tmp_path):
    folder = shutil.copytree(STORED / "checkpoint", tmp_path / "checkpoint")
    with pytest.warns(UserWarning, match="version 1.*no floor"):
        resumed = sample_levels(folder)
    assert resumed.floor is None
    assert torch.equal(resumed.mean[0], dg.load_stats(STORED / "stats.safetensors").mean[0])
    # The network starts from other random weights each time, so these can only come from the file.
    assert relative_error(outputs(train_network(folder)), expected("trained")) < 1e-4


def test_version_2(tmp_path):
    folder = shutil.copytree(STORED.with_name("v2"), tmp_path / "v2")
    record = json.loads((folder / "expected.json").read_text())
    assert relative_error(outputs(dg.load_model(folder / "table.safetensors")), record["table"]) < 1e-4
    stats, listed = (dg.load_stats(folder / f"{name}.safetensors") for name in ("stats", "pairs"))
    assert stats.floor.flatten().tolist() == record["floor"]
    assert listed.mean.flatten().tolist() == record["pairs"] and listed.pairs.tolist() == [[1, 0]]
    assert torch.equal(sample_levels(folder / "checkpoint").floor[0], stats.floor[0])


def test_a_checkpoint_of_version_2_resumes_with_the_sampler_that_it_began_with(tmp_path):
    folder = shutil.copytree(STORED.with_name("v2") / "default-checkpoint", tmp_path / "checkpoint")
    stats = dg.hessian_stats(
        gaussian(2, schedule=SCHEDULE), ROWS, levels=[4, 9], checkpoint=folder, check=False
    )
    assert (stats.sampler, stats.n_trajectories) == ("midpoint", 448)
    assert torch.equal(stats.mean[0], load_file(folder / "level-4.safetensors")["statistics"][2])


def test_version_3(tmp_path):
    folder = shutil.copytree(STORED.with_name("v3"), tmp_path / "v3")
    record = json.loads((folder / "expected.json").read_text())
    stats, found = (dg.load_stats(folder / f"{name}.safetensors") for name in ("stats", "pairs"))
    assert (stats.sampler, stats.n_calls) == ("probes", record["n_calls"])
    assert stats.mean.flatten().tolist() == record["mean"]
    assert found.mean.flatten().tolist() == record["pairs"] and found.pairs.tolist() == [[0, 1]]
    for run, name, stored in (
        (dg.hessian_stats, "checkpoint", stats),
        (dg.pair_stats, "pairs-checkpoint", found),
    ):
        model = gaussian(2, schedule=SCHEDULE)
        resumed = run(model, ROWS, levels=[4, 9], checkpoint=folder / name, check=False)
        assert torch.equal(resumed.mean[0], stored.mean[0]) and model.calls < stored.n_calls


def test_an_estimators_checkpoint_resumes(tmp_path):
    folder = shutil.copytree(STORED / "estimator-checkpoint", tmp_path / "checkpoint")
    graph = dg.DiffusionGraph(random_state=0, levels=[2, 9], n_anchors=8, steps=5, checkpoint=folder)
    table = pd.read_csv(STORED / "table.csv")[["a", "b", "c"]]
    with pytest.warns(UserWarning, match="version 1.*no floor"):
        assert graph.fit(table).adjacency_[0, 1]
    with pytest.raises(ValueError, match="differs in its anchors"):
        graph.fit(table[1:])


def test_an_unpickled_model_is_fused_and_saves_in_the_current_format(tmp_path):
    graph = unpickled("estimator")
    graph.model_.save(tmp_path / "model.safetensors")
    assert torch.equal(outputs(dg.load_model(tmp_path / "model.safetensors")), outputs(graph.model_))
    assert dg.hessian_stats(graph.model_.inner, torch.zeros(2, 5), levels=[3]).fused


def test_a_pickled_estimator():
    graph = unpickled("estimator")
    assert_same_edges(graph.reselect(), expected("edges"))
    assert relative_error(graph.edge_hessian("a", "b")[:40], expected("edge_hessian")) < 0.02
    assert [list(edge[:2]) for edge in graph.reselect("kmeans").edges_] == expected("kmeans")
    assert_same_edges(pickle.loads(pickle.dumps(graph)).reselect("auto", fdr=0.01), expected("edges"))
    assert graph.constant_columns_ == ["flat"] and graph.to_networkx().has_edge("a", "b")
    assert dg.hessian_stats(graph.model_, torch.zeros(2, 6), levels=[3]).mean[0, 0, 1] < -0.5
    assert graph.fit(pd.read_csv(STORED / "table.csv")).adjacency_[0, 1]


def test_a_pickled_estimator_with_gaps_and_a_remedy():
    folder = STORED.with_name("v2")
    graph, record = (
        pickle.loads((folder / "estimator.pickle").read_bytes()),
        json.loads((folder / "pickles.json").read_text()),
    )
    assert [edge.weight for edge in graph.edges_] == pytest.approx(record["weights"], abs=1e-5)
    assert relative_error(graph.edge_values(pd.DataFrame(record["rows"])), record["values"]) < 1e-3
    assert_same_edges(graph.reselect(), record["edges"])
    # Selecting again imputes the missing values with other random draws.
    assert [edge.weight for edge in graph.edges_] == pytest.approx(record["weights"], abs=0.005)
    assert graph.stability(2)[0, 1] == 1 and not dg.compare(graph, graph)


def assert_same_answers(name, graph, stored):
    found = answers.answers(name, graph)
    assert found.keys() == stored.keys()
    for key in found.keys() - {"edge_values", "edge_hessian", "stability"}:
        assert found[key] == stored[key], key
    # These are worked out again. Shares and images draw random numbers for that.
    tolerance = 0.15 if name in ("shares", "images") else 1e-3
    for key in ("edge_values", "edge_hessian"):
        assert relative_error(found[key], stored[key]) < tolerance, key
    assert found.get("stability") == pytest.approx(stored.get("stability"), abs=0.25)
    weights = [edge.weight for edge in graph.reselect().edges_]
    assert [list(edge[:2]) for edge in graph.edges_] == stored["edges"]
    assert weights == pytest.approx(stored["weights"], abs=0.02 if "gaps" in name else 1e-4)


@pytest.mark.parametrize("name", [name for name in answers.CASES if name != "categories"])
def test_every_kind_of_estimator_that_version_2_pickled(name, tmp_path):
    folder = STORED.with_name("v2")
    graph = pickle.loads(lzma.decompress((folder / "estimators.pickle.xz").read_bytes()))[name]
    stored = json.loads((folder / "estimators.json").read_text())[name]
    graph.save(tmp_path / "graph.safetensors")
    assert_same_answers(name, graph, stored)
    assert dg.load_graph(tmp_path / "graph.safetensors").reselect().edges_ == graph.edges_


@pytest.mark.parametrize("name", ["interaction", "subjects and gaps", "time series", "no tests", "images"])
def test_saved_graphs(name):
    folder = STORED.with_name("v3") / "graphs"
    graph = dg.load_graph(folder / f"{name.replace(' ', '-')}.safetensors")
    assert_same_answers(name, graph, json.loads((folder / "expected.json").read_text())[name])


def test_a_saved_graph_with_a_category_and_known_edges():
    folder = STORED.with_name("v3") / "categories"
    graph = dg.load_graph(folder / "graph.safetensors")
    assert_same_answers("categories", graph, json.loads((folder / "expected.json").read_text()))
    assert [edge[:2] for edge in graph.edges_ if edge.required] == [("a", "c")]
    assert sorted(graph.categories_["kind"]) == ["high", "low", "mid"]


def test_a_checkpoint_that_is_marked_with_its_streams(tmp_path, monkeypatch):
    folder = STORED.with_name("v3") / "categories"
    checkpoint, saved = (
        shutil.copytree(folder / "checkpoint", tmp_path / "copy"),
        dg.load_graph(folder / "graph.safetensors"),
    )
    monkeypatch.setattr("diffgraph_fast.training.fit._trained", None)
    graph = dg.DiffusionGraph(**saved.get_params() | {"checkpoint": checkpoint}).fit(
        answers.CASES["categories"][0]()
    )
    assert (graph.adjacency_ == saved.adjacency_).all()


def test_a_finished_models_checkpoint(tmp_path, monkeypatch):
    folder = shutil.copytree(STORED.with_name("v3") / "model-checkpoint", tmp_path / "checkpoint")
    monkeypatch.setattr("diffgraph_fast.training.fit._trained", None)
    model = dg.fit_score(ROWS, "pairwise", checkpoint=folder)
    assert relative_error(outputs(model), json.loads((folder / "expected.json").read_text())) < 1e-4


def test_the_other_objects_that_version_2_pickled():
    found = pickle.loads((STORED.with_name("v2") / "objects.pickle").read_bytes())
    (edge,), (difference,) = found["edges"], found["differences"]
    assert isinstance(edge, dg.Edge) and (*edge[:2], round(edge.weight, 4)) == (1, 2, -0.0356)
    assert found["nodes"][1].degree == 1 and difference.kind == "sign"
    assert found["schedule"].noise([4]) == (5 / 32,) and found["report"].ok and str(found["report"])
    assert found["table"].names[-1] == "flat" and found["pair_stats"].n_calls is None
    assert str(found["warning"]) == "a cause: a remedy"
    assert found["unfitted"].get_params() == dg.DiffusionGraph.paper(fdr=0.1).get_params()
    outputs = [float(model(torch.ones(2), torch.tensor([1, 2]))[1]) for model in found["adapters"]]
    assert outputs == pytest.approx([0.0021, 1.0572, 3], abs=1e-4)


def test_an_old_pickle_opens_before_the_package_is_imported():
    program = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb'))['edges'][0].target)"
    command = [sys.executable, "-c", program, STORED.with_name("v2") / "objects.pickle"]
    assert subprocess.run(command, capture_output=True, text=True).stdout == "2\n"


def test_a_pickled_estimator_of_images():
    graph = unpickled("image-estimator")
    assert_same_edges(graph.reselect(), expected("image edges"))
    assert relative_error(graph.edge_hessian(0, 1, level=25)[:20], expected("image edge_hessian")) < 0.15


def test_a_pickled_covariance_takes_more_rows():
    rows = pd.read_csv(STORED / "table.csv").to_numpy()
    covariance = unpickled("covariance").update(rows[100:].astype("float32")).covariance
    assert relative_error(covariance, np.cov(rows, rowvar=False)) < 1e-6


def test_a_pickled_adapter():
    model = unpickled("adapter")
    assert model.prediction == "x0"
    assert model(torch.ones(2), torch.tensor([0, 1])).tolist() == [0.25, 0.5]


def test_a_results_folder_opens_and_is_overwritten(tmp_path, capsys):
    folder = shutil.copytree(STORED / "results-folder", tmp_path / "out")
    assert dg.select_graph(dg.load_stats(folder / "stats.safetensors"))[0, 1]
    assert dg.load_model(folder / "model.safetensors").shape == (2,)
    command = ["fit", str(STORED / "table.csv"), "--columns=a,c", "--model=pairwise", f"--out={folder}"]
    assert main(command) == 1 and "--overwrite" in capsys.readouterr().err
    assert main([*command, "--overwrite"]) == 0
    # The new graph has no edge to draw, so only the old folder's checksums can have removed this.
    assert not (folder / "edge.png").exists()
