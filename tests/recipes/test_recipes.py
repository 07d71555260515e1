import numpy as np
from scipy.stats import spearmanr

from diffgraph_fast.prepare.rows import Rows
from diffgraph_fast.recipes import images, recipe_for, tables

VALUES = np.random.default_rng(0).exponential(size=(200, 4)) * [1, 0, 50, 1]


def test_a_table_is_modelled_as_the_normal_scores_of_what_varies():
    assert recipe_for(None) is tables
    data, columns, varying = tables.prepare(
        Rows(VALUES, (4,), list("abcd")), "auto", np.random.default_rng(0)
    )
    assert sorted(columns) == [0, 2, 3] and varying.tolist() == [True, False, True, True]
    np.testing.assert_allclose(data.std(dim=0), 1, atol=0.01)
    np.testing.assert_allclose(spearmanr(data, VALUES[:, columns]).statistic.diagonal(3), 1)


def test_images_are_modelled_whole_and_as_they_are():
    assert recipe_for((1, 2, 2)) is images
    prepared = images.prepare(Rows(VALUES, (1, 2, 2), [0, 1, 2, 3]), "auto", np.random.default_rng(0))
    np.testing.assert_allclose(prepared.data, VALUES.reshape(-1, 1, 2, 2), rtol=1e-6)
    assert prepared.varying.tolist() == [True, False, True, True]
