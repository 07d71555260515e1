import copy

import pytest
import torch
from torch import nn

import diffgraph_fast as dg
from diffgraph_fast.models.compact import CompactScore
from diffgraph_fast.models.paper import PaperNetwork
from diffgraph_fast.training.seeding import seeded_initialisation
from tests.exact import PAPER, gaussian, relative_error


def random_model(kind, dim):
    with seeded_initialisation(dim), torch.no_grad():
        if kind == "paper":
            return PaperNetwork((dim,), PAPER, width=22, depth=2)
        links, columns = (
            None if kind == "mlp" else 2 * dim,
            list(range(0, dim, 2)) if kind == "both" else None,
        )
        model = CompactScore((dim,), PAPER, 30, links, 9 * (kind != "pairwise"), columns)
        for weight in model.parameters():
            weight.normal_(0, 0.15)
        model.mean.normal_()
        model.std.uniform_(0.5, 2)
        if model.pairwise:
            model.pairwise.pairs.random_(dim)
            model.pairwise.couplings[::4] = 0
            model.pairwise.couplings.flatten(2)[::3, :, 1:] = 0
        return model


def both_paths(model, dim, **options):
    anchors = gaussian(dim).rows(3)
    options = {"levels": [1, 9, 45], "n_trajectories": 83, **options}
    return [
        dg.hessian_stats(model, anchors, backend=name, check=False, **options)
        for name in ("cpu", "reference")
    ]


@pytest.mark.parametrize(
    "options", [{}, {"sampler": "probes"}, {"sampler": "ddpm", "variance_reduction": False, "levels": [1, 9]}]
)
@pytest.mark.parametrize("dim", [1, 3, 37])
@pytest.mark.parametrize("kind", ["paper", "pairwise", "mlp", "both"])
def test_fused_trajectories_match_the_models_forward(kind, dim, options):
    fused, general = both_paths(random_model(kind, dim), dim, **options)
    assert fused.fused and not general.fused
    assert relative_error(fused.mean, general.mean) < 1e-3


def late_change(output, t):
    """Shows at high levels only."""
    return output * (1 + 0.5 * (t[:, None] > 5))


def subclass(model, monkeypatch):
    class Doubled(PaperNetwork):
        def forward(self, x, t):
            return late_change(super().forward(x, t), t)

    model.__class__ = Doubled


def patch_instance(model, monkeypatch):
    original = model.forward
    model.forward = lambda x, t: late_change(original(x, t), t)


def patch_class(model, monkeypatch):
    original = PaperNetwork.forward
    monkeypatch.setattr(PaperNetwork, "forward", lambda self, x, t: late_change(original(self, x, t), t))


def hook(model, monkeypatch):
    model.register_forward_hook(lambda module, inputs, output: late_change(output, inputs[1]))


def hook_a_layer(model, monkeypatch):
    model.leave.register_forward_pre_hook(lambda module, inputs: inputs[0] * 1.0001)


def swap_a_layer(model, monkeypatch):
    model.last_norm = nn.Identity()


def change_an_option(model, monkeypatch):
    model.last_norm.eps = 2e-5


@pytest.mark.parametrize(
    "change", [subclass, patch_instance, patch_class, hook, hook_a_layer, swap_a_layer, change_an_option]
)
def test_a_changed_forward_is_what_gets_fused(change, monkeypatch):
    model = random_model("paper", 3)
    change(model, monkeypatch)
    fused, general = both_paths(model, 3)
    assert fused.fused
    assert relative_error(fused.mean, general.mean) < 1e-4


def test_copies_and_new_weights_stay_fused():
    model = random_model("both", 3)
    before, _ = both_paths(model, 3)
    model = copy.deepcopy(model)
    model.mlp.leave.weight.data *= 2
    after, general = both_paths(model, 3)
    assert after.fused
    assert relative_error(after.mean, general.mean) < 1e-3 < relative_error(after.mean, before.mean)


def test_the_wrong_number_of_columns_is_named():
    with pytest.raises(ValueError, match=r"rows of shape \(3,\), not \(4,\)"):
        dg.hessian_stats(random_model("both", 3), torch.zeros(2, 4))
