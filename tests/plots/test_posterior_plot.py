import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import diffgraph_fast as dg


def posterior_of(shape):
    gains = torch.full(shape, 0.1)
    gains.view(-1)[1] = 0.9
    model = dg.from_denoiser(lambda x, sigma: x * gains, noise=0.1)
    return dg.posterior(model, torch.linspace(-9, 9, gains.numel()).view(1, *shape), 0, components=1)


def test_the_panels_show_the_mean_the_spread_and_a_move_both_ways():
    found = posterior_of((1, 3, 4))
    mean, spread, up, down = (
        panel.images[0].get_array()
        for panel in dg.plots.plot_posterior(found, ax=Figure().subplots()).child_axes
    )
    assert spread.argmax() == 1 and mean.shape == (3, 4)
    assert (up - mean)[0, 1] == pytest.approx(2 * 0.9**0.5 * 0.1 / np.ptp(found.mean.numpy()), rel=0.01)
    assert np.abs(up - down).ravel()[2:].max() < 1e-3


@pytest.mark.parametrize("shape", [(5,), (3, 4), (3, 2, 2), (4, 2, 2)])
def test_vectors_and_any_number_of_channels(shape):
    figure = Figure()
    assert len(dg.plots.plot_posterior(posterior_of(shape), ax=figure.subplots()).child_axes) == 4
    figure.draw_without_rendering()
    with pytest.raises(ValueError, match="point must be from 0 to 0"):
        dg.plots.plot_posterior(posterior_of(shape), 1)
