import numpy as np
import pytest
import torch

import diffgraph_fast as dg
from benchmarks.families import FAMILIES, parity
from diffgraph_fast.prepare.marginals import normal_scores
from diffgraph_fast.training import compact, limits, loop
from tests.exact import PAPER, Mixture, chain_covariance, gaussian, relative_error


@pytest.mark.parametrize(("kind", "steps", "tolerance"), [("pairwise", None, 0.1), ("mlp", 500, 0.2)])
def test_small_models_learn_a_shifted_and_scaled_gaussian_at_every_level(kind, steps, tolerance):
    scales = torch.tensor([0.7, 1.0, 2.0, 1.3])
    truth = Mixture(
        torch.tensor([[3.0, -1.0, 0.0, 8.0]]), (chain_covariance(4, 0.7) * scales * scales[:, None])[None]
    )
    model = dg.fit_score(truth.rows(6000), kind, steps)
    stats = dg.hessian_stats(model, truth.rows(64, seed=1), levels=[1, 8, 18, 30, 200])
    for level, mean in zip(stats.levels, stats.mean, strict=True):
        assert relative_error(mean, truth.hessian(torch.zeros(1, 4), level)[0]) < tolerance


def test_the_papers_network_learns_to_predict_noise():
    truth = gaussian(4, 0.8)
    model = dg.fit_score(truth.rows(2000), "paper", steps=300)
    x, t = truth.noisy_rows(500, 40, seed=3), torch.full((500,), 40)
    assert relative_error(model(x, t).detach(), truth(x, t)) < 0.3


def test_held_out_loss_adds_the_mlp_only_where_pairs_are_not_enough():
    assert dg.fit_score(gaussian(6).rows(1000)).mlp is None
    assert dg.fit_score(parity(1000, 0)[0][:, :6]).mlp is not None


@pytest.mark.parametrize("family", ["butterfly", "copula", "non_monotone", "variance", "tree", "independent"])
def test_no_network_is_trained_where_pairs_are_enough(family, monkeypatch):
    monkeypatch.setattr(compact, "train", None)
    assert dg.fit_score(normal_scores(FAMILIES[family](2000, seed=3)[0])).mlp is None


@pytest.mark.parametrize(("members", "dim"), [(3, 150), (4, 12)])
def test_the_mlp_gets_only_the_columns_that_interact(members, dim):
    X = np.random.default_rng(0).standard_normal((1000, dim))
    X[:, 5] = np.abs(X[:, 5]) * np.sign(X[:, 6 : 5 + members].prod(axis=1))
    assert dg.fit_score(X, steps=400).columns.tolist() == list(range(5, 5 + members))


def test_a_table_that_memory_cannot_hold_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr(limits, "free_bytes", lambda device: 2**20)
    with pytest.raises(MemoryError, match=r"20 rows of 20 columns need about 2.\d MiB, and 1.0 MiB is free"):
        dg.fit_score(np.eye(20))


def test_training_stops_by_itself_however_many_rows_there_are(monkeypatch):
    steps, update = [], loop._Optimiser.update
    monkeypatch.setattr(loop._Optimiser, "update", lambda *arguments: steps.append(update(*arguments)))
    dg.fit_score(gaussian(3).rows(200_000), "mlp")
    assert 0 < len(steps) <= 800


@pytest.mark.parametrize("kind", ["auto", "mlp", "paper"])
def test_training_is_seeded_and_leaves_the_global_state_alone(kind):
    X, before = torch.tensor(parity(600, 0)[0][:, :3]).float(), torch.get_rng_state()
    x, t = X[:5], torch.arange(5)
    with torch.inference_mode():
        first = dg.fit_score(X.clone(), kind, steps=4, seed=1)(x, t)
    assert torch.equal(torch.get_rng_state(), before)
    assert torch.equal(dg.fit_score(X, kind, steps=4, seed=1)(x, t), first)
    assert not torch.equal(dg.fit_score(X, kind, steps=4, seed=2)(x, t), first)


def test_the_optimiser_is_adam():
    weights = [torch.nn.Parameter(torch.linspace(-1, 1, 6).view(2, 3)) for _ in range(2)]
    ours, theirs = loop._Optimiser(weights[:1]), torch.optim.Adam(weights[1:], lr=0.05)
    for step in range(20):
        ours.update((weights[0] - 0.3).pow(4).sum(), step, loop.Recipe(20, 1, 0.05))
        theirs.zero_grad()
        (weights[1] - 0.3).pow(4).sum().backward()
        theirs.step()
    torch.testing.assert_close(*weights)


@pytest.mark.parametrize("kind", ["mlp", "paper"])
def test_interrupted_training_resumes_to_the_same_bits(tmp_path, monkeypatch, kind):
    X, update, steps = gaussian(3).rows(330), loop._Optimiser.update, []
    expected = dg.fit_score(X, kind, steps=12).state_dict()

    def dying(optimiser, loss, step, recipe):
        steps.append(step)
        if len(steps) == 8:
            raise KeyboardInterrupt
        update(optimiser, loss, step, recipe)

    monkeypatch.setattr(loop, "_SAVE_EVERY_SECONDS", -1)
    monkeypatch.setattr(loop, "_WORK_PER_SAVE", 0)
    monkeypatch.setattr(loop._Optimiser, "update", dying)
    with pytest.raises(KeyboardInterrupt):
        dg.fit_score(X, kind, steps=12, checkpoint=tmp_path)
    resumed = dg.fit_score(X, kind, steps=12, checkpoint=tmp_path).state_dict()
    assert steps == [*range(8), *range(7, 12)]
    assert all(torch.equal(resumed[name], weight) for name, weight in expected.items())
    for change, named in (
        ({"X": X + 1}, "data"),
        ({"steps": 13}, "training settings"),
        ({"seed": 1}, "seed"),
    ):
        with pytest.raises(ValueError, match=f"differs in its {named}"):
            dg.fit_score(**{"X": X, "model": kind, "steps": 12, **change}, checkpoint=tmp_path)


def test_constant_and_single_columns_train():
    X = np.column_stack([gaussian(2).rows(100), np.full(100, 4.0)])
    for table in (X, X[:, :1]):
        assert dg.hessian_stats(dg.fit_score(table, steps=5), table[:4], levels=[5]).mean.isfinite().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"X": np.zeros((3, 2))}, "too few rows"),
        ({"X": np.full((20, 2), np.nan)}, "NaN"),
        ({"X": np.zeros((20, 50_001))}, r"at most 50,000 columns.*need about \d\.\d GiB"),
        ({"model": "forest"}, "model must be one of"),
        ({"steps": 0}, "steps"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        dg.fit_score(**{"X": np.eye(20), **options})


def test_a_model_carries_its_conventions():
    model = dg.fit_score(gaussian(2).rows(20), "pairwise")
    assert (model.schedule, model.prediction, model.training) == (PAPER, "eps", False)
