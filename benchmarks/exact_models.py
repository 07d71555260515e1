"""Gaussian models with an exact score and Hessian, each with a different kind of structure."""

import torch

from diffgraph_fast import Schedule

SCHEDULE = Schedule.linear()


class Gaussian:
    """Predicts the noise exactly, in float32, and counts the rows that it is called on."""

    def __init__(self, covariance):
        self.dim, self.calls = len(covariance), 0
        self.spectrum, self.axes = torch.linalg.eigh(covariance.double())
        self.spectrum.clamp_(min=0)
        self._axes = self.axes.float()

    def _variances(self, level):
        return SCHEDULE.mu[level] ** 2 * self.spectrum + SCHEDULE.sigma[level] ** 2

    def __call__(self, x, t):
        self.calls += len(x)
        level = int(t[0])
        return (x @ self._axes * (SCHEDULE.sigma[level] / self._variances(level)).float()) @ self._axes.T

    def rows(self, count, seed=0):
        noise = torch.randn(count, self.dim, generator=torch.Generator().manual_seed(seed))
        return noise * self.spectrum.sqrt().float() @ self._axes.T

    def hessian(self, level):
        return -(self.axes / self._variances(level)) @ self.axes.T


def noised(rows, level, schedule=SCHEDULE, seed=0):
    noise = torch.randn(rows.shape, generator=torch.Generator().manual_seed(seed + 1000))
    return float(schedule.mu[level]) * rows + float(schedule.sigma[level]) * noise


def _random_matrix(rows, columns, seed):
    return torch.randn(rows, columns, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def lattice_covariance(side, seed=0, link=0.22, spread=0.6):
    """Of a square lattice whose variables are shuffled."""
    cells = torch.randperm(side**2, generator=torch.Generator().manual_seed(seed)).view(side, side)
    links = torch.zeros(side**2, side**2, dtype=torch.float64)
    links[cells[1:], cells[:-1]] = links[cells[:, 1:], cells[:, :-1]] = link
    covariance = torch.linalg.inv(torch.eye(side**2) - links - links.T)
    scales = spread / covariance.diagonal().sqrt()
    return scales[:, None] * covariance * scales


def plane_covariance(rank, dim, seed=0):
    """Of data that lie in a random plane."""
    basis = torch.linalg.qr(_random_matrix(dim, rank, seed)).Q
    return basis @ basis.T


def spectrum_covariance(variances, dim, seed=0):
    """With these variances along random axes, and none along the rest."""
    basis = torch.linalg.qr(_random_matrix(dim, len(variances), seed)).Q
    return basis * variances @ basis.T


def unstructured_covariance(dim, seed=0):
    """Its inverse is neither sparse nor of low rank."""
    factor = _random_matrix(dim, 2 * dim, seed)
    return factor @ factor.T / (2 * dim)


class Torus:
    """A shuffled lattice whose edges wrap around, so that Fourier transforms give its score at any size."""

    def __init__(self, side, seed=0, link=0.22, spread=0.6, shuffled=True):
        self.side, self.dim, self.calls = side, side**2, 0
        self._cells = torch.randperm(self.dim, generator=torch.Generator().manual_seed(seed))
        self._cells = self._cells if shuffled else torch.arange(self.dim)
        self._places = self._cells.argsort()
        waves = torch.cos(2 * torch.pi * torch.arange(side) / side)
        spectrum = 1 / (1 - 2 * link * (waves[:, None] + waves))
        self._spectrum = (spectrum * (spread**2 / spectrum.mean()))[:, : side // 2 + 1]

    def _filtered(self, x, gains):
        grid = x[:, self._cells].view(-1, self.side, self.side)
        return torch.fft.irfft2(torch.fft.rfft2(grid) * gains, grid.shape[1:]).flatten(1)[:, self._places]

    def _precisions(self, level):
        return 1 / (SCHEDULE.mu[level] ** 2 * self._spectrum + SCHEDULE.sigma[level] ** 2)

    def __call__(self, x, t):
        self.calls += len(x)
        return self._filtered(x, SCHEDULE.sigma[int(t[0])] * self._precisions(int(t[0])))

    def rows(self, count, seed=0):
        noise = torch.randn(count, self.dim, generator=torch.Generator().manual_seed(seed))
        return self._filtered(noise, self._spectrum.sqrt())

    def edges(self):
        """(2 D, 2), with i < j."""
        cells = self._cells.view(self.side, self.side)
        ends = [torch.stack([cells, cells.roll(1, axis)], dim=2).view(-1, 2) for axis in (0, 1)]
        return torch.cat(ends).sort(dim=1).values

    def posterior_variance(self, level):
        curvature = float(torch.fft.irfft2(self._precisions(level), (self.side, self.side))[0, 0])
        return SCHEDULE.variance[level] * (1 - SCHEDULE.sigma[level] ** 2 * curvature)

    def edge_hessian(self, level):
        """The entry that all edges share."""
        return -float(torch.fft.irfft2(self._precisions(level), (self.side, self.side))[0, 1])
