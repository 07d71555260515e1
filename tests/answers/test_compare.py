import numpy as np
import pytest

import diffgraph_fast as dg
from benchmarks import awkward, families
from diffgraph_fast.answers.differences import differences
from diffgraph_fast.prepare.marginals import normal_scores
from tests.scores import scores_of
from tests.test_estimator import quick


def test_strength_sign_and_shape_are_told_apart_by_name():
    a, b = (
        awkward.framed(dg.datasets.gaussian_pairs(rows, 10, rho=0.6, seed=rows)[0]) for rows in (500, 900)
    )
    rng = np.random.default_rng(0)
    b["v1"] *= -1
    b["v3"] = b.v2 + 0.3 * rng.standard_normal(900)
    a["v5"], b["v5"] = (
        sign * table.v4.abs() + 0.5 * rng.standard_normal(len(table)) for sign, table in ((1, a), (-1, b))
    )
    b = np.exp(b).iloc[:, ::-1].assign(extra=rng.standard_normal(900))
    with pytest.warns(dg.DataWarning, match="without 'extra'"):
        found = dg.compare(quick().fit(a), quick().fit(b))
    assert {each[:2]: each.kind for each in found} == {
        ("v0", "v1"): "sign",
        ("v2", "v3"): "strength",
        ("v4", "v5"): "shape",
    }
    turned = next(each for each in found if each.kind == "sign")
    assert turned[2:4] == pytest.approx((0.6, -0.6), abs=0.07) and turned.q_value < 1e-10


@pytest.mark.parametrize(
    ("family", "rows", "cuts"),
    [
        ("weak_chain", (150, 150), None),
        ("copula", (60, 1000), None),
        ("butterfly", (150, 600), None),
        ("heavy_tails", (400, 100), None),
        ("gaussian_0.7", (800, 800), (0, 0.9)),
    ],
)
def test_no_difference_is_seldom_reported(family, rows, cuts):
    """The pairs are those that stand out in either group, as a fit's edges would."""
    alarms = 0
    for seed in range(30):
        X = normal_scores(families.FAMILIES[family](sum(rows), seed=900 + seed)[0])
        parts = np.split(X, rows[:1])
        parts = (
            [families.DISCRETISERS["5_point"](part + cut) for part, cut in zip(parts, cuts, strict=True)]
            if cuts
            else parts
        )
        chosen = families.FAMILIES[family](50, seed=900 + seed)[1].copy()
        for part in parts:
            precision = np.linalg.inv(np.corrcoef(part.T))
            chosen |= precision**2 / np.outer(*[precision.diagonal()] * 2) * (len(part) - 20) > 10
        samples = [scores_of(part) for part in parts]
        alarms += (differences(*samples, np.argwhere(np.triu(chosen, 1)), False).q_values <= 0.05).any()
    assert alarms <= 3


def test_graphs_that_cannot_be_matched_are_refused():
    X = dg.datasets.gaussian_pairs(60, 4)[0]
    unnamed, narrower, named = (
        quick(levels=[4], n_anchors=4).fit(each) for each in (X, X[:, :3], awkward.framed(X))
    )
    for other, message in (
        (narrower, "4 and 3 columns"),
        (named, "same names"),
        (X, "two fitted"),
        (quick(), "not fitted"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            dg.compare(unnamed, other)
