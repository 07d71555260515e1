import itertools

import pytest
import torch
from scipy.stats import chi2

from diffgraph_fast.numerics import screening
from diffgraph_fast.numerics.least_squares import orthonormalised


def functions_of(dim, seed):
    generator = torch.Generator().manual_seed(seed)
    raw = torch.randn(dim, 4, 50, generator=generator) + 0.4 * torch.randn(4, 50, generator=generator)
    return orthonormalised(raw)


@pytest.mark.parametrize(("dim", "every"), [(2, 1), (23, 1), (23, 3), (30, 29)])
def test_the_tiled_screen_matches_a_loop_over_pairs(dim, every, monkeypatch):
    monkeypatch.setattr(screening, "_TILE", 20)
    functions, changed = functions_of(dim, dim), torch.arange(dim) % every == 0
    excluded = [(k, k + 2) for k in range(dim - 2)]
    merits = {
        (i, j): max(
            float((functions[i, :k] @ functions[j, :k].T).square().sum()) / 50 / chi2(k * k).isf(0.5)
            for k in (1, 4)
        )
        for i, j in itertools.combinations(range(dim), 2)
        if (changed[i] or changed[j]) and (i, j) not in excluded
    }
    best = [sorted((pair for pair in merits if k in pair), key=merits.get)[-3:] for k in range(dim)]
    expected = {pair: merits[pair] for pair in itertools.chain(*best) if merits[pair] > 1}
    pairs, found = screening.strongest_partners(
        functions, (1, 4), 0.5, 3, changed, torch.tensor(excluded).long().view(-1, 2)
    )
    assert dict(zip(map(tuple, pairs.tolist()), found.tolist(), strict=True)) == pytest.approx(
        expected, rel=1e-4
    )
    kept = screening.best_of_each_column(torch.tensor(list(merits)), torch.tensor(list(merits.values())), 3)
    assert set(itertools.compress(merits, kept)) == set(itertools.chain(*best))


@pytest.mark.parametrize("count", [3, 100])
def test_crossed_means(count):
    left, right, pairs = (
        functions_of(20, 0),
        functions_of(20, 1),
        torch.combinations(torch.arange(20))[:count],
    )
    expected = torch.stack([left[i] @ right[j].T + right[i] @ left[j].T for i, j in pairs]) / 50
    torch.testing.assert_close(screening.crossed_means(left, right, pairs), expected)


def test_a_function_that_adds_nothing_becomes_zero():
    functions = torch.randn(4, 50, generator=torch.Generator().manual_seed(0))
    functions[2] = functions[0] - 3 * functions[1]
    result = orthonormalised(functions[None])[0]
    torch.testing.assert_close(result @ result.T / 50, torch.diag(torch.tensor([1.0, 1, 0, 1])))
