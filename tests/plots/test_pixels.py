import numpy as np
import pytest
from matplotlib.figure import Figure

from diffgraph_fast.plots.pixels import edges_by_direction, plot_pixel_graph, plot_pixel_scores


def linked(dim, *pairs):
    adjacency = np.zeros((dim, dim), dtype=bool)
    adjacency[tuple(zip(*pairs, strict=True))] = True
    return adjacency | adjacency.T


def test_directions_are_as_the_eye_sees_them():
    # On 3 rows of 4, pixels 3 and 4 follow each other in memory but lie at opposite sides.
    ax = plot_pixel_graph(linked(12, (0, 1), (1, 5), (2, 5), (6, 11), (3, 4)), (3, 4), ax=Figure().subplots())
    assert ax.yaxis_inverted()
    assert {lines.get_label(): lines.get_segments()[0].tolist() for lines in ax.collections[1:]} == {
        "horizontal (1)": [[1, 1], [2, 1]],
        "vertical (1)": [[2, 1], [2, 2]],
        "diagonal / (1)": [[3, 1], [2, 2]],
        "diagonal \\ (1)": [[3, 2], [4, 3]],
        "not touching (1)": [[4, 1], [1, 2]],
    }


def test_channels_are_merged():
    groups = edges_by_direction(linked(8, (0, 4), (0, 1), (1, 4), (1, 6)), (2, 2, 2))
    assert [len(ends) for ends in groups.values()] == [1, 0, 1, 0, 0]


def test_the_scores_are_those_of_the_pixel():
    scores = np.arange(36.0).reshape(6, 6)
    ax = plot_pixel_scores(scores, (1, 2, 3), (1, 0), ax=Figure().subplots())
    assert ax.images[0].get_array().tolist() == [[18, 19, 20], [None, 22, 23]]
    assert "row 2, column 1" in ax.get_title()


@pytest.mark.parametrize(
    ("shape", "pixel", "message"),
    [
        ((6,), (0, 0), "shape must be"),
        ((3, 3), (0, 0), r"must be \(9, 9\)"),
        ((2, 3), (2, 0), "row must be from 0 to 1"),
        ((2, 3), 4, "pixel must be"),
    ],
)
def test_mismatches_are_refused(shape, pixel, message):
    with pytest.raises(ValueError, match=message):
        plot_pixel_scores(np.zeros((6, 6)), shape, pixel)
