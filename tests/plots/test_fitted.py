import dataclasses
import itertools
import sys

import networkx
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from scipy.stats import zscore
from sklearn.exceptions import NotFittedError

from diffgraph_fast import DiffusionGraph, plots
from tests.fitted import NAMES, fitted, with_edges

PLOTS = [plots.plot_graph, plots.plot_scores, plots.plot_levels, plots.plot_edge]


@pytest.fixture
def ax():
    figure = Figure(figsize=(9, 7), layout="constrained")
    FigureCanvasAgg(figure)
    return figure.add_subplot()


def texts(ax):
    return [text.get_text().replace("\n", " ") for text in ax.texts]


@pytest.mark.parametrize("plot", PLOTS)
def test_each_plot_makes_its_own_figure_for_unnamed_columns(plot):
    pyplot.switch_backend("agg")
    ax = plot(fitted(None))
    pyplot.close(ax.figure)
    assert ax.has_data()


@pytest.mark.parametrize("plot", PLOTS)
def test_errors_name_the_remedy(plot, monkeypatch):
    with pytest.raises(NotFittedError):
        plot(DiffusionGraph())
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plot(fitted())


def test_colour_is_sign_and_width_is_weight(ax):
    graph = fitted()
    assert plots.plot_graph(graph, ax=ax) is ax
    (lines,) = ax.collections
    legend = ax.get_legend()
    meaning = {key.get_color(): key.get_label() for key in legend.legend_handles}
    name_at = dict(zip((text.get_position() for text in ax.texts), texts(ax), strict=True))
    drawn = {
        name_at[tuple(start)]: meaning[to_hex(colour)]
        for (start, _), colour in zip(lines.get_segments(), lines.get_colors(), strict=True)
    }
    assert drawn == {"up": "positive", "down": "negative", "x": "sign varies, or none"}
    widths = dict(zip(drawn, lines.get_linewidths(), strict=True))
    assert widths["up"] > widths["down"] and widths["x"] > widths["up"] / 3
    assert ax.get_xlabel() == "Without edges: alone"


@pytest.mark.parametrize(
    "network",
    [
        networkx.balanced_tree(2, 3),
        networkx.star_graph(12),
        networkx.disjoint_union_all([networkx.path_graph(3)] * 9),
    ],
)
def test_labels_do_not_overlap(ax, network):
    graph = with_edges(networkx.to_numpy_array(network, dtype=bool))
    plots.plot_graph(graph, ax=ax).figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in ax.texts]
    assert len(boxes) == len(network)
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))


def test_a_long_chain_keeps_every_name_in_the_picture(ax):
    plots.plot_graph(with_edges(np.eye(200, k=1, dtype=bool)), ax=ax).figure.draw_without_rendering()
    assert sorted(texts(ax)) == sorted(f"v{column}" for column in range(200))
    assert all(ax.figure.bbox.count_contains(text.get_window_extent().corners()) == 4 for text in ax.texts)
    assert min(ax.collections[-1].get_linewidths()) > 0


def test_communities_stand_apart(ax):
    graph = with_edges(networkx.to_numpy_array(networkx.ring_of_cliques(5, 6), dtype=bool))
    for edge in graph.edges_:
        edge._pull = 0.2
    plots.plot_graph(graph, ax=ax)
    assert len(ax.collections[-1].get_segments()) == 80
    points = np.array([text.get_position() for text in ax.texts])
    centres = points.reshape(5, 6, 2).mean(axis=1)
    distances = np.linalg.norm(points[:, None] - centres, axis=2)
    assert (distances.argmin(axis=1) == np.arange(30) // 6).all()
    assert np.sort(distances, axis=1)[:, 1].mean() > 2 * distances.min(axis=1).mean()


def test_an_empty_graph_says_so(ax):
    graph = with_edges(np.zeros((20, 20), dtype=bool))
    assert texts(plots.plot_graph(graph, ax=ax)) == ["No edges were found"]
    assert "8 more" in ax.get_xlabel()
    with pytest.raises(ValueError, match="no edges"):
        plots.plot_edge(graph)


def test_images_are_drawn_on_the_pixel_grid(ax, monkeypatch):
    graph, calls = with_edges(np.eye(6, k=1, dtype=bool)), []
    graph.image_shape_ = (1, 2, 3)
    monkeypatch.setattr(
        plots.fitted, "plot_pixel_graph", lambda adjacency, shape, ax: calls.append((shape, ax))
    )
    plots.plot_graph(graph, ax=ax)
    assert calls == [((1, 2, 3), ax)]


def test_scores_show_the_matrix_and_mark_the_edges(ax):
    graph = fitted()
    plots.plot_scores(graph, ax=ax)
    np.testing.assert_array_equal(ax.images[0].get_array().filled(0), graph.scores_)
    assert [label.get_text() for label in ax.get_yticklabels()] == list(NAMES)
    assert ax.collections[0].get_offsets().tolist() == [[2, 1], [1, 2], [4, 3], [3, 4], [6, 5], [5, 6]]


def test_level_curves_are_the_standardised_mean_sizes(ax):
    graph = fitted()
    others, edges = (np.array(lines.get_segments()) for lines in plots.plot_levels(graph, ax=ax).collections)
    assert len(others) == 18
    assert tuple(edges[0, :, 0]) == graph.stats_.levels
    upper = np.triu_indices(len(graph.adjacency_), 1)
    expected = zscore(graph.stats_.mean_abs.numpy()[:, upper[0], upper[1]], axis=1).T[graph.adjacency_[upper]]
    np.testing.assert_allclose(edges[:, :, 1], expected[expected.mean(axis=1).argsort()], 1e-4)


def test_one_level_and_many_pairs_still_give_curves(ax):
    graph = with_edges(np.zeros((200, 200), dtype=bool))
    graph.stats_ = dataclasses.replace(graph.stats_, levels=(5,), mean_abs=graph.stats_.mean_abs[:1])
    (lines,) = plots.plot_levels(graph, ax=ax).collections
    assert np.shape(lines.get_segments()) == (1000, 2, 2)
    assert lines.get_label() == "other pairs (19,900)"


def test_the_butterflys_hessian_changes_sign_by_quadrant(ax):
    (dots,) = plots.plot_edge(fitted(), "x", 5, ax=ax).collections
    x, y = np.asarray(dots.get_offsets()).T
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "x times noise")
    assert np.mean(np.sign(x * y) == np.sign(dots.get_array())) > 0.75
    with pytest.raises(ValueError, match="both"):
        plots.plot_edge(fitted(), "x")


def test_a_gross_outlier_does_not_squash_the_edge_plot(ax, monkeypatch):
    rows = np.random.default_rng(0).standard_normal((100, 3))
    rows[0, 0] = 1e9
    monkeypatch.setattr(DiffusionGraph, "edge_hessian", lambda *_: rows)
    plots.plot_edge(fitted(), ax=ax)
    assert ax.get_xlim()[1] < 10
    assert ax.get_title("right") == "Far outliers not shown: 1"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("plot", [plots.plot_graph, plots.plot_scores, plots.plot_edge])
def test_names_are_never_parsed_as_mathematics(ax, plot):
    # Parsing any of these would raise as the figure is drawn.
    plot(fitted([f"$\\bad^${column}\x07" for column in range(7)]), ax=ax).figure.draw_without_rendering()
    assert any(r"$\bad^$" in text.get_text() for text in ax.findobj(pyplot.Text))


def test_long_and_undrawable_names_get_distinct_labels(ax):
    long = ["a" * 50 + middle + "z" * 50 for middle in "12"]
    with pytest.warns(UserWarning, match="no installed font"):
        plots.plot_scores(fitted([*long, "\U000efffd", "температура"]), ax=ax)
    first, second, *rest = (label.get_text() for label in ax.get_yticklabels())
    assert first != second
    assert len(first) < 40
    assert rest[:2] == ["column 3", "температура"]


@pytest.mark.parametrize("dots", [True, False])
def test_an_empty_cell_costs_the_edge_plot_only_its_row(ax, dots):
    X = np.random.default_rng(0).integers(3, size=(900, 2)).cumsum(axis=1).astype(float)
    X[0, 0] = np.nan
    graph = DiffusionGraph("pairwise", missing="use", random_state=0).fit(X)
    (drawn,) = plots.plot_edge(graph, dots=dots, ax=ax).collections
    assert len(drawn.get_offsets()) == (899 if dots else 9) and "outliers" not in ax.get_title("right")
