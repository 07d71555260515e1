import pytest
import torch
from torch import nn

import diffgraph_fast as dg
from diffgraph_fast.engine import runner
from diffgraph_fast.engine.memory import Tile
from tests.exact import framed_lattice, gaussian, relative_error, two_gaussians


def arrays(stats):
    return torch.stack([stats.mean_abs, stats.std_abs, stats.mean, stats.floor])


@pytest.mark.parametrize("variance_reduction", [True, False])
@pytest.mark.parametrize("dim", [1, 3, 37, 785])
def test_backend_tiles_and_threads_change_only_the_rounding(dim, variance_reduction, threads, monkeypatch):
    model = two_gaussians(dim, separation=dim**-0.5)
    options = {"levels": [1, 6], "n_trajectories": 173, "variance_reduction": variance_reduction, "seed": 3}

    def run(**changes):
        return arrays(dg.hessian_stats(model, model.rows(3), **options, **changes))

    first = run()
    assert torch.equal(run(), first)
    assert torch.equal(first, first.mT)
    assert relative_error(run(backend="reference"), first) < 1e-3
    threads(3)
    assert relative_error(run(), first) < 1e-3
    for tile in (Tile(2, 173), Tile(1, 47)):
        monkeypatch.setattr(runner, "choose_tile", lambda *_, tile=tile: tile)
        assert relative_error(run(), first) < 1e-3


@pytest.mark.parametrize(
    "model",
    [gaussian(1), two_gaussians(37, 0.15), two_gaussians(300, 0.06), framed_lattice((14, 14), 2)[0]],
    ids=["one variable", "exact", "partners and a factor", "still variables"],
)
def test_backend_tiles_and_threads_change_probes_by_rounding_only(model, threads, monkeypatch):
    def run(**changes):
        return arrays(dg.hessian_stats(model, model.rows(18), levels=[1, 26], seed=3, **changes))

    first = run()
    assert torch.equal(run(), first) and torch.equal(first, first.mT)
    assert relative_error(run(backend="reference"), first) < 1e-3
    threads(3)
    for tile in (Tile(5, 112), Tile(1, 47)):
        monkeypatch.setattr(runner, "choose_tile", lambda *_, tile=tile: tile)
        assert relative_error(run(), first) < 1e-3


@pytest.mark.parametrize(("dim", "sampler"), [(4, "midpoint"), (130, "probes")])
def test_seeds_differ_and_levels_do_not_depend_on_each_other(dim, sampler):
    model = gaussian(dim, 0.9)
    both, one, other = (
        dg.hessian_stats(model, model.rows(3), levels=levels, seed=seed, sampler=sampler)
        for levels, seed in (([9, 24], 0), ([24], 0), ([24], 1))
    )
    assert torch.equal(both.mean[1], one.mean[0])
    assert 1e-4 < relative_error(other.mean, one.mean) < 0.1


def test_defaults_and_image_shapes():
    model, seen = gaussian(12), set()

    def watched(x, t):
        seen.add((x.shape[1:], t.dtype, len(t) == len(x)))
        return model(x, t)

    stats = dg.hessian_stats(watched, model.rows(2).view(2, 1, 3, 4).numpy())
    assert seen == {((1, 3, 4), torch.int64, True)}
    assert (stats.levels, stats.backend, stats.mean.shape) == (tuple(range(1, 31)), "cpu", (30, 12, 12))
    assert torch.equal(stats.mean, dg.hessian_stats(model, model.rows(2)).mean)


class Untidy(nn.Module):
    """Writes to its input, draws random numbers, and has layers in both modes."""

    def __init__(self):
        super().__init__()
        self.norm, self.dropout = nn.BatchNorm1d(3), nn.Dropout().eval()
        self.interrupt = False

    def forward(self, x, t):
        assert not self.norm.training
        if self.interrupt:
            raise KeyboardInterrupt
        torch.rand(1)
        return self.norm(x.mul_(0.1))


@pytest.mark.parametrize("interrupt", [False, True])
def test_the_callers_state_is_left_as_it_was(interrupt):
    model, anchors = Untidy(), gaussian(3).rows(4).requires_grad_()
    model.interrupt, random_state = interrupt, torch.get_rng_state()
    if interrupt:
        with pytest.raises(KeyboardInterrupt):
            dg.hessian_stats(model, anchors, levels=[5])
    else:
        stats = dg.hessian_stats(model, anchors, levels=[5])
        assert (
            relative_error(stats.mean, dg.hessian_stats(lambda x, t: 0.1 * x, anchors, levels=[5]).mean)
            < 1e-3
        )
    assert [module.training for module in model.modules()] == [True, True, False]
    assert torch.equal(torch.get_rng_state(), random_state)
    assert torch.equal(anchors, gaussian(3).rows(4))
    assert model.norm.num_batches_tracked == 0


@pytest.mark.parametrize(
    ("dtype", "tolerance"), [(torch.float64, 1e-3), (torch.float16, 0.02), (torch.bfloat16, 0.1)]
)
def test_a_model_gets_input_of_its_own_type(dtype, tolerance):
    class Linear(nn.Linear):
        def forward(self, x, t):
            return super().forward(x)

    model, points = Linear(4, 4), gaussian(4).rows(2)
    model.weight.data = gaussian(4).covariances[0].float() / 2
    expected = dg.hessian_at(model, points, 20)
    assert relative_error(dg.hessian_at(model.to(dtype), points, 20), expected) < tolerance


def test_a_model_may_differentiate_an_energy():
    def by_autograd(x, t):
        with torch.enable_grad():
            return torch.autograd.grad(-x.requires_grad_().square().sum(), x)[0]

    points = gaussian(3).rows(1)
    expected = dg.hessian_at(lambda x, t: -2 * x, points, 4, prediction="score")
    assert torch.equal(dg.hessian_at(by_autograd, points, 4, prediction="score"), expected)


def test_nothing_is_made_on_the_default_device():
    # With the default set to "meta", any tensor that does not follow the data's device breaks the run.
    X = torch.from_numpy(dg.datasets.butterfly(60, 4)[0]).float()
    options = {"steps": 3, "levels": [3], "n_anchors": 4, "random_state": 0}
    for graph in (
        dg.DiffusionGraph(**options),
        dg.DiffusionGraph("mlp", backend="reference", **options),
        dg.DiffusionGraph.paper(**options),
    ):
        expected = graph.fit(X).stats_.mean
        with torch.device("meta"):
            graph.fit(X)
        assert torch.equal(graph.stats_.mean, expected)


def test_progress_shows_only_when_asked_or_watched(capsys):
    model = gaussian(2)
    dg.hessian_stats(model, model.rows(2), levels=[1])
    assert capsys.readouterr() == ("", "")
    dg.hessian_stats(model, model.rows(2), levels=[1], progress=True)
    assert "Sampling" in capsys.readouterr().err


def test_a_compiled_model_stays_compiled():
    runs = []

    def counting(graph, inputs):
        return lambda *arguments: (runs.append(1), graph(*arguments))[1]

    def model(x, t):
        return 0.1 * x.tanh()

    points = gaussian(3).rows(2)
    compiled = dg.hessian_at(torch.compile(model, backend=counting), points, 9)
    assert runs and torch.equal(compiled, dg.hessian_at(model, points, 9))


def test_a_default_type_of_float64_changes_nothing():
    X, graph = dg.datasets.butterfly(60, 4)[0], dg.DiffusionGraph("pairwise", levels=[3], random_state=0)
    expected = graph.fit(X).stats_.mean
    torch.set_default_dtype(torch.float64)
    try:
        assert relative_error(graph.fit(X).stats_.mean, expected) < 1e-3
    finally:
        torch.set_default_dtype(torch.float32)
