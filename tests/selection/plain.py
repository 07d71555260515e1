"""One test of one pair, in float64 and with no shortcuts: what the batches must agree with."""

import itertools

import numpy as np
from scipy import stats


def _whitened(functions):
    """The part of each function that those before it leave, at a mean square of 1, or else zero."""
    result = np.zeros_like(functions)
    for k, function in enumerate(functions):
        left = function - (result @ function) @ result / len(function)
        if np.mean(left**2) > 1e-7:
            result[k] = left / np.sqrt(np.mean(left**2))
    return result


def _design(basis, given):
    _, terms, rows = basis.shape
    terms = min(min(rows // 6, 240) // max(len(given), 1), terms)
    design = [basis[k, a] for k in given for a in range(terms)]
    pairs, budget = list(itertools.combinations(given, 2)), min(rows // 16, 90)
    for order in range(min(terms, 6)):
        if (budget := budget - len(pairs) * (order + 1)) < 0:
            break
        design += [basis[k, a] * basis[m, order - a] for k, m in pairs for a in range(order + 1)]
    return np.array([np.ones(rows), *(row for row in design if row.any())])


def p_value(features, pair, given):
    basis, rows = features.basis.double().numpy(), features.rows
    weights = {
        k: w
        for k, w in {1: 0.6, 2: 0.15, 4: 0.12, 7: 0.03}.items()
        if k == 1 or (k <= features.terms and 6 * k * k <= rows)
    }
    design, freedom = _design(basis, given), rows - len(_design(basis, given))
    left, right = (
        _whitened(own - np.linalg.lstsq(design.T, own.T)[0].T @ design)
        for own in basis[list(pair), : max(weights)]
    )
    rough, results = bool(given) or bool(features.lumpy[list(pair)].any()), []
    for size, weight in weights.items():
        effective = 1 / (1 / freedom + 1 / (30_000 if size == 1 else 6000)) if given else freedom
        products = np.array([a * b for a in left[:size] for b in right[:size] if a.any() and b.any()])
        count, means = len(products), products.mean(axis=1)
        square = means @ means
        if (rough or size > 2) and effective * square > count + 2 * np.sqrt(2 * count):
            spreads, axes = np.linalg.eigh(products @ products.T / rows)
            square = np.sum((means @ axes) ** 2 / np.maximum(spreads, 1))
        tail = (
            stats.beta(0.5, (effective - 1) / 2).sf(square)
            if size == 1
            else stats.chi2(count).sf(effective * square)
        )
        results.append((tail, weight))
    if given:
        products = (left[0] * right[0] - np.mean(left[0] * right[0])) * basis[list(given), :2].reshape(
            -1, rows
        )
        square = np.max(products.mean(axis=1) ** 2 / np.maximum(np.mean(products**2, axis=1), 1e-3))
        results.append((len(products) * stats.chi2(1).sf(square / (1 / freedom + 1 / 6000)), 0.1))
    tails, shares = np.array(results).T
    return min(np.min(tails / shares) * shares.sum(), 1)
