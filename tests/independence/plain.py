"""One test of one pair from its definition, in float64 and with no shortcuts or default settings."""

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


def _design(functions, given, with_products):
    terms, rows = functions.shape[1:]
    design = [np.ones(rows), *(function for column in given for function in functions[column])]
    for k, m in itertools.combinations(given, 2) if with_products else ():
        design += [functions[k, a] * functions[m, b] for a in range(terms) for b in range(terms - a)]
    return np.array([row for row in design if row.any()])


def p_value(functions, is_discrete, pair, given, *, with_products, weights, three_way_weight, trusted_rows):
    """`weights` maps each test's number of functions to its Bonferroni weight."""
    rows, design = functions.shape[2], _design(functions, given, with_products)
    left, right = (
        _whitened(own - np.linalg.lstsq(design.T, own.T)[0].T @ design)
        for own in functions[list(pair), : max(weights)]
    )
    freedom, results = rows - len(design), []
    effective = freedom * trusted_rows / (freedom + trusted_rows) if given else freedom
    for size, weight in weights.items():
        products = np.array([a * b for a in left[:size] for b in right[:size] if a.any() and b.any()])
        means, (spreads, axes) = products.mean(axis=1), np.linalg.eigh(products @ products.T / rows)
        is_pearsons = size == 1 and not given and not is_discrete[list(pair)].any()
        square = np.sum((means @ axes) ** 2 / (1 if is_pearsons else np.maximum(spreads, 1)))
        law = (
            stats.beta(0.5, (effective - 1) / 2) if size == 1 else stats.chi2(len(means), scale=1 / effective)
        )
        results.append((law.sf(square), weight))
    if given:
        modifiers = functions[list(given), :2].reshape(-1, rows)
        products = (left[0] * right[0] - np.mean(left[0] * right[0])) * modifiers
        square = max(np.mean(each) ** 2 / np.mean(each**2) for each in products if each.any())
        results.append((len(products) * stats.chi2(1).sf(effective * square), three_way_weight))
    tails, shares = np.array(results).T
    return min(np.min(tails / shares) * shares.sum(), 1)
