import json

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import save_file

import diffgraph_fast as dg
from diffgraph_fast.helpers import storage
from tests.exact import gaussian

X = dg.datasets.butterfly(80, 4)[0]


@pytest.fixture
def saved(tmp_path):
    stats = dg.hessian_stats(gaussian(4), X[:3], levels=[7, 2])
    stats.save(tmp_path / "stats.safetensors")
    return stats, tmp_path / "stats.safetensors"


def test_statistics_come_back_whole(saved):
    stats, path = saved
    for name, value in vars(dg.load_stats(path)).items():
        assert (
            torch.equal(value, getattr(stats, name))
            if torch.is_tensor(value)
            else value == getattr(stats, name)
        )


@pytest.mark.parametrize("kind", ["pairwise", "mlp", "paper", "estimator"])
def test_models_come_back_whole(tmp_path, kind):
    if kind == "estimator":
        model = dg.DiffusionGraph(steps=5, levels=[1], random_state=0).fit(X).model_
    else:
        model = dg.fit_score(X, kind, steps=5)
    model.save(tmp_path / "model.safetensors")
    loaded = dg.load_model(tmp_path / "model.safetensors")
    x, t = torch.tensor(X[:9]).float(), torch.arange(9) * 7
    assert torch.equal(loaded(x, t), model(x, t))
    assert loaded.schedule == model.schedule and not loaded.training


def test_damage_is_noticed(saved):
    _, path = saved
    content = path.read_bytes()
    for damaged, message in [
        (content[:-1], "truncated"),
        (b"", "truncated"),
        (content[:-1] + bytes([content[-1] ^ 1]), "checksum"),
    ]:
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match=message):
            dg.load_stats(path)


def test_other_files_are_refused(saved):
    _, path = saved
    with pytest.raises(ValueError, match="holds statistics data, not model"):
        dg.load_model(path)
    with safe_open(path, "pt") as file:
        header = json.loads(file.metadata()["diffgraph_fast"])
    save_file({}, path, {"diffgraph_fast": json.dumps({**header, "version": 99})})
    with pytest.raises(ValueError, match=r"version 99.*upgrade"):
        dg.load_stats(path)
    save_file({"weight": torch.ones(1)}, path)
    with pytest.raises(ValueError, match="not written by diffgraph_fast"):
        dg.load_model(path)
    torch.save({"weight": torch.ones(1)}, path)
    with pytest.raises(ValueError, match="not a safetensors file"):
        dg.load_model(path)


def test_a_failed_save_keeps_the_old_file(saved, monkeypatch):
    stats, path = saved
    before = path.read_bytes()

    def fail(tensors, temporary, metadata):
        temporary.write_bytes(b"half")
        raise OSError("disk full")

    monkeypatch.setattr(storage, "save_file", fail)
    with pytest.raises(OSError, match="disk full"):
        stats.save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]
