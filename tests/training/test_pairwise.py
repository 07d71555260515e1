"""The active set against the loss that it minimises, written plainly and differentiated by autograd."""

import numpy as np
import pytest
import torch
from torch.autograd.functional import jvp

import diffgraph_fast as dg
from benchmarks.families import tree
from diffgraph_fast.models.pairwise import PairwiseEnergy
from diffgraph_fast.prepare.marginals import normal_scores
from diffgraph_fast.training import active_set, group_lasso, score_matching
from diffgraph_fast.training.active_set import ActiveSet
from diffgraph_fast.training.score_matching import ScoreMatching


def started(dim, rows):
    columns = torch.tensor(normal_scores(tree(rows, 7, dim)[0]).T).float()
    state = ScoreMatching(dim, rows, columns)
    state.start(columns)
    return state, columns.T.double()


def score_and_loss(state, x, pairs, blocks):
    """Through the model's own forward, with Hyvarinen's loss as its definition gives it."""
    energy = PairwiseEnergy(state.dim, 2 * len(pairs)).double()
    couplings, unary = state.coefficients(pairs, blocks)
    energy.pairs, energy.couplings.data[:, 0], energy.unary.data[:, 0] = (
        torch.cat([pairs, pairs.flip(1)]),
        torch.cat([couplings, couplings.mT]),
        unary,
    )

    def score(x):
        return energy(x, x.new_zeros(len(x))) - x

    trace = sum(jvp(score, x, axis.expand_as(x))[1] @ axis for axis in torch.eye(state.dim).double())
    return score(x).detach(), (score(x).square().sum(dim=1) / 2 + trace).mean().item()


@pytest.mark.parametrize("rows", [40, 400], ids=["factored", "gram"])
def test_the_quadratic_is_hyvarinens_loss(rows, monkeypatch):
    monkeypatch.setattr(score_matching, "_RIDGE", 2e-6)
    state, x = started(6, rows)
    pairs = torch.triu_indices(6, 6, 1).T
    blocks = 0.05 * torch.randn(15, 4, 4, generator=torch.Generator().manual_seed(0))
    _, before = score_and_loss(state, x, pairs, 0 * blocks)
    pair, a, b = blocks.nonzero().T
    form = group_lasso.GroupLasso(
        state, 4 * pairs[pair, 0] + a, 4 * pairs[pair, 1] + b, torch.ones(240), torch.zeros(240)
    )
    predicted = blocks.flatten() @ (form._at_zero + form._curved(blocks.flatten()) / 2)
    state.couple(pairs, blocks)
    score, after = score_and_loss(state, x, pairs, blocks)
    assert after - before == pytest.approx(float(predicted), rel=0.03)
    assert (state.score.T - score).norm() < 1e-3 * score.norm()


def test_the_screen_leaves_no_pair_whose_gradient_stands_out(monkeypatch):
    monkeypatch.setattr(active_set, "UNSCREENED", 0)
    active = ActiveSet(started(100, 500)[0], 500)
    everything = torch.combinations(torch.arange(100))
    assert active._violations(everything)[0].max() > 10
    active.grow(float)
    assert active._violations(everything)[0].max() < 2.5 and len(active.pairs) < 250


def test_uncorrelated_parents_of_one_child_are_found_in_a_wide_table():
    X = np.random.default_rng(0).standard_normal((600, 210))
    X[:, 2::3] = (X[:, 0::3] + X[:, 1::3] + X[:, 2::3]) / 3**0.5
    linked = set(map(tuple, dg.fit_score(X, "pairwise").pairwise.pairs.tolist()))
    assert {(first, first + 1) for first in range(0, 210, 3)} <= linked
    assert len(linked) / 2 < 3 * 210
