"""What `test_second_device.py` runs."""

import copy

import numpy as np
import pytest
import torch
from torch.utils._pytree import tree_map_only

import diffgraph_fast as dg
from benchmarks.families import parity, wide_tree
from benchmarks.mlps import STYLES
from diffgraph_fast.engine.estimators import control
from diffgraph_fast.kernels import reference, registry
from diffgraph_fast.kernels.interface import NoiseKey
from diffgraph_fast.kernels.philox import normals
from tests.device import simulated
from tests.engine.test_fusion import random_model
from tests.exact import chain_covariance, gaussian, relative_error

DEVICE = simulated.device()
SMALL = {"levels": [2, 9], "n_trajectories": 40}
pytestmark = pytest.mark.filterwarnings("ignore:diffgraph_fast is on the slow path", "ignore:sampling error")


@pytest.fixture(autouse=True)
def quick_noise(monkeypatch):
    """The reference's noise takes a hundred operators, which are slow here. One test runs them."""
    monkeypatch.setattr(
        reference, "normals", lambda *sizes: normals(*sizes[:-1], simulated.CPU).to(sizes[-1])
    )


def test_the_noise():
    key = NoiseKey(1, 2, 3)
    assert torch.equal(normals(key, 2, 3, 5, DEVICE).cpu(), normals(key, 2, 3, 5, simulated.CPU))


@pytest.fixture
def triton(monkeypatch):
    """The real launcher and kernels, interpreted on the device's memory."""
    pytest.importorskip("triton")
    from diffgraph_fast.kernels.triton.backend import TritonBackend

    class OnTheDevice(TritonBackend):
        def launch(self, kernel, programs, *arguments, **options):
            assert all(
                simulated.is_simulated(value) for value in arguments if isinstance(value, torch.Tensor)
            )
            simulated.record("launches", f"triton {kernel.__name__}")
            super().launch(
                kernel, programs, *tree_map_only(torch.Tensor, simulated.host_view, arguments), **options
            )

    monkeypatch.setattr(registry, "_checked", lambda name, device: OnTheDevice())
    return "triton"


def test_the_device_keeps_cudas_rules():
    x = torch.ones(3, device=DEVICE)
    assert (x * torch.tensor(2.0))[torch.tensor([0])].tolist() == [2.0]
    for forbidden in (
        lambda: x + torch.ones(3),
        lambda: torch.ones(3)[x.long()],
        lambda: torch.cat([x, torch.ones(3)]),
        lambda: x.index_select(0, torch.tensor([0])),
        lambda: torch.randn(3, device=DEVICE, generator=torch.Generator()),
        lambda: np.asarray(x),
    ):
        with pytest.raises((RuntimeError, TypeError), match="device"):
            forbidden()


def test_a_planted_fault_passes_on_the_cpu_and_fails_here(monkeypatch):
    def forgetful(plan, weights):
        return (weights * torch.tensor([step.d for step in plan.steps])[:, None, None]).square().sum(dim=0)

    monkeypatch.setattr(control, "control_variance", forgetful)
    model, anchors = random_model("pairwise", 4), gaussian(4).rows(2)
    dg.hessian_stats(model, anchors, check=False, **SMALL)
    with pytest.raises(RuntimeError, match="same device"):
        dg.hessian_stats(model.to(DEVICE), anchors, check=False, **SMALL)


@pytest.mark.parametrize("kind", ["pairwise", "mlp", "paper", "auto", "unet"])
def test_training_resuming_saving_and_sampling(kind, tmp_path):
    rows = gaussian(16).rows(40).view(-1, *((1, 4, 4) if kind in ("auto", "unet") else (16,)))
    options = {"steps": 2, "width": 4 if kind == "unet" else None, "device": DEVICE, "checkpoint": tmp_path}
    model, resumed = (dg.fit_score(rows, kind, **options) for _ in range(2))
    assert all(map(simulated.is_simulated, [*model.parameters(), *model.buffers()]))
    resumed.save(tmp_path / "model.safetensors")
    here, there = (
        dg.hessian_at(each, rows[:1], 2, n_trajectories=16)
        for each in (model, dg.load_model(tmp_path / "model.safetensors"))
    )
    assert here.device == DEVICE and relative_error(here.cpu(), there) < 1e-3


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"n_trajectories": 16},
        {"variance_reduction": False},
        {"sampler": "autograd"},
        {"sampler": "probes"},
    ],
)
def test_statistics_and_their_checkpoints(options, tmp_path):
    model, anchors = dg.fit_score(gaussian(5).rows(300), "pairwise"), gaussian(5).rows(6)
    moved, options = copy.deepcopy(model).to(DEVICE), SMALL | options
    for name, call, rest in (
        ("all", dg.hessian_stats, ()),
        ("some", dg.pair_stats, ([[0, 1], [4, 2], [3, 4]],)),
    ):
        expected = call(model, anchors, *rest, **options)
        for _ in range(2):
            stats = call(moved, anchors, *rest, checkpoint=tmp_path / name, **options)
            assert stats.mean.device == DEVICE and relative_error(stats.mean.cpu(), expected.mean) < 1e-3
        stats.save(tmp_path / "stats.safetensors")
        graphs = [
            dg.select_graph(each) for each in (expected, stats, dg.load_stats(tmp_path / "stats.safetensors"))
        ]
        assert all(dg.metrics.hamming_distance(graphs[0], graph) == 0 for graph in graphs[1:])


def test_probes_find_partners_factors_and_pairs_on_the_device():
    precision = torch.linalg.inv(chain_covariance(120) + 1).float()
    anchors, results = torch.zeros(2, 120), []
    for device in (simulated.CPU, DEVICE):
        options = {"levels": [3], "prediction": "score", "check": False, "tolerance": 0.5}
        matrix = -precision.to(device)
        stats = dg.pair_stats(lambda x, t, matrix=matrix: x @ matrix, anchors.to(device), **options)
        results.append(dg.select_graph(stats))
    assert (
        stats.mean.device == DEVICE and results[0].nnz == 238 and dg.metrics.hamming_distance(*results) == 0
    )


def test_checks_adapters_and_streaming():
    anchors = torch.randn(32, 6, generator=torch.Generator().manual_seed(0)).to(DEVICE)

    def denoiser(x, sigma, mean):
        return mean + (x - mean) / (1 + sigma[:, None] ** 2)

    model = dg.conditioned(dg.from_denoiser(denoiser), mean=torch.zeros(32, 6))
    assert dg.check_model(model, anchors).ok
    assert dg.hessian_stats(model, anchors, **SMALL).mean.device == DEVICE
    assert not dg.check_model(lambda x, t: x / 2, anchors).ok
    moments = dg.StreamingCovariance(6).update(anchors).merge(dg.StreamingCovariance(6).update(anchors.cpu()))
    torch.testing.assert_close(moments.mean.cpu().float(), anchors.cpu().mean(dim=0))


@pytest.mark.parametrize(
    "sample", [lambda: parity(600, 0), lambda: wide_tree(300, 0, 210)], ids=["mlp", "wide"]
)
def test_the_estimator_on_tables(sample):
    X, truth = sample()
    options = {"n_anchors": 8, "levels": [2, 6], "n_trajectories": 32, "steps": 20, "random_state": 0}
    graph, on_cpu = (dg.DiffusionGraph(device=device, **options).fit(X) for device in (DEVICE, "cpu"))
    assert graph.stats_.mean.device == DEVICE
    assert dg.metrics.hamming_distance(on_cpu.adjacency_, graph.adjacency_) <= 2
    assert dg.metrics.true_positive_rate(truth, graph.adjacency_) > 0.8
    assert np.isfinite(graph.edge_hessian(*graph.edges_[0][:2])).all()


def test_the_estimator_on_images():
    images = gaussian(9).rows(60).view(-1, 1, 3, 3).to(DEVICE)
    graph = dg.DiffusionGraph(steps=2, n_anchors=4, n_trajectories=16, levels=[4], random_state=0).fit(images)
    assert graph.stats_.mean.device == DEVICE and graph.adjacency_.shape == (9, 9)


@pytest.mark.parametrize("style", ["film", "flow"])
def test_a_users_mlp_is_traced_on_the_device(style, triton, monkeypatch):
    monkeypatch.setattr("diffgraph_fast.engine.fusion._CALLS_WORTH_TRACING", -(10**6))
    torch.manual_seed(0)
    model, anchors = STYLES[style](3, 16).to(DEVICE), gaussian(3).rows(1)
    options = {"levels": [0], "n_trajectories": 8, "variance_reduction": False, "check": False}
    fused, plain = (
        dg.hessian_stats(model, anchors, backend=name, **options) for name in (triton, "reference")
    )
    assert fused.fused, fused.why_not_fused
    assert relative_error(fused.mean.cpu(), plain.mean.cpu()) < 1e-3


def test_launches_and_host_reads_of_a_level(triton, monkeypatch):
    from diffgraph_fast.engine.job import Job

    tallies, fold_level = [], Job._fold_level

    def counted(*arguments):
        with simulated.counting() as tally:
            tallies.append(tally)
            return fold_level(*arguments)

    monkeypatch.setattr(Job, "_fold_level", counted)
    model, anchors = random_model("pairwise", 3).to(DEVICE), gaussian(3).rows(1)
    stats = dg.hessian_stats(
        model, anchors, levels=[1, 7], sampler="euler", n_trajectories=32, backend=triton, check=False
    )
    short, long = tallies
    assert stats.fused and not long["reads"]
    # One launch probes the curvature, and one runs all nine steps.
    assert (
        long["launches"]["triton resident_trajectories"] == 2 and long["launches"]["triton fused_step"] == 1
    )
    assert short["launches"] == long["launches"] and long["launches"].total() <= 100


@pytest.mark.parametrize("backend", ["reference", "triton"])
def test_the_fused_step_leaves_its_coefficients_on_the_device(backend, request):
    if backend == "triton":
        request.getfixturevalue("triton")
    x, a, c = torch.ones(3, 5, device=DEVICE), *torch.tensor([0.5, 0.1], device=DEVICE)
    with simulated.counting() as tally:
        dg.fused_step(x, x, a, 2.0, c, step=1, check_finite=False, backend=backend)
    assert not tally["reads"]
    expected = dg.fused_step(torch.ones(3, 5), torch.ones(3, 5), 0.5, 2.0, 0.1, step=1, backend="reference")
    torch.testing.assert_close(x.cpu(), expected)
    with simulated.counting() as tally:
        dg.fused_step(x, x, a, 2.0, c, step=1, backend=backend)
    assert tally["reads"]
