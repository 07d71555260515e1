"""Distributions whose score and Hessian are known in closed form, in float64."""

import torch

from diffgraph_fast import Schedule

PAPER = Schedule.linear(0.001, 0.2, 500)


def chain_covariance(dim, correlation=0.6):
    position = torch.arange(dim, dtype=torch.float64)
    return correlation ** (position[:, None] - position).abs()


def relative_error(actual, expected):
    """Frobenius. NaN gives NaN, which fails any `<` comparison."""
    actual, expected = (torch.as_tensor(array).double().cpu() for array in (actual, expected))
    return float((actual - expected).norm() / expected.norm())


def off_diagonal(matrices):
    return matrices * (1 - torch.eye(matrices.shape[-1], device=matrices.device))


class Mixture:
    """Equally weighted Gaussians. Called as a model, it predicts the noise exactly."""

    def __init__(self, means, covariances, schedule=PAPER):
        self.means, self.covariances, self.schedule = means.double(), covariances.double(), schedule
        self.spectra, self.axes = torch.linalg.eigh(self.covariances)
        self.dim = means.shape[1]
        self.calls = 0

    def rows(self, count, seed=0):
        generator = torch.Generator().manual_seed(seed)
        which = torch.randint(len(self.means), (count,), generator=generator)
        noise = torch.randn(count, self.dim, generator=generator, dtype=torch.float64)
        spread = torch.einsum("kij,kbj->kbi", self.axes, noise * self.spectra.sqrt()[:, None])
        return (self.means[which] + spread[which, torch.arange(count)]).float()

    def noisy_rows(self, count, level, seed=0):
        noise = torch.randn(count, self.dim, generator=torch.Generator().manual_seed(seed + 1))
        return self.schedule.mu[level] * self.rows(count, seed) + self.schedule.sigma[level] * noise

    def _components(self, x, mu, sigma):
        means, spectra, axes = (array.to(x.device) for array in (self.means, self.spectra, self.axes))
        variances = (mu**2 * spectra + sigma**2)[:, None]
        offsets = (x.double().flatten(1) - mu * means[:, None]) @ axes
        weights = (-0.5 * (offsets**2 / variances + variances.log()).sum(-1)).softmax(0)
        return weights, -(offsets / variances) @ axes.mT, variances

    def score(self, x, mu, sigma):
        weights, scores, _ = self._components(x, mu, sigma)
        return (weights[..., None] * scores).sum(0).view(x.shape)

    def hessian(self, x, level):
        weights, scores, variances = self._components(
            x.cpu(), self.schedule.mu[level], self.schedule.sigma[level]
        )
        spread = scores - (weights[..., None] * scores).sum(0)
        precisions = (self.axes / variances) @ self.axes.mT
        return torch.einsum("kb,kbi,kbj->bij", weights, spread, spread) - torch.einsum(
            "kb,kij->bij", weights, precisions
        )

    def __call__(self, x, t):
        self.calls += len(x)
        mu, sigma = self.schedule.mu[int(t[0])], self.schedule.sigma[int(t[0])]
        return (-sigma * self.score(x, mu, sigma)).to(x.dtype)


def gaussian(dim, correlation=0.6, schedule=PAPER):
    return Mixture(torch.zeros(1, dim), chain_covariance(dim, correlation)[None], schedule)


def two_gaussians(dim, separation=0.3, correlations=(0.7, -0.4)):
    means = torch.stack([torch.full((dim,), separation), torch.full((dim,), -separation)])
    return Mixture(means, torch.stack([chain_covariance(dim, value) for value in correlations]))


class Independent:
    """Each column is its own mixture of Gaussians: `weights`, `means` and `spreads` are (K, D)."""

    def __init__(self, weights, means, spreads):
        self.weights, self.means, self.spreads = weights, means, spreads
        self.dim = means.shape[1]

    def rows(self, count, seed=0):
        generator = torch.Generator().manual_seed(seed)
        which = torch.multinomial(self.weights.T, count, replacement=True, generator=generator).T
        noise = torch.randn(count, self.dim, generator=generator)
        return self.means.gather(0, which) + self.spreads.gather(0, which) * noise

    def __call__(self, x, t):
        mu, sigma = PAPER.mu[int(t[0])], PAPER.sigma[int(t[0])]
        variances = ((mu * self.spreads) ** 2 + sigma**2)[:, None]
        offsets = x.flatten(1) - mu * self.means[:, None]
        logits = self.weights.log()[:, None] - 0.5 * (offsets**2 / variances + variances.log())
        return sigma * (logits.clamp(min=-1e30).softmax(0) * offsets / variances).sum(0).view(x.shape)


def switching_pixels(dim, seed=0):
    """A third of the pixels are nearly constant. The others are off, or on with a spread of values."""
    generator = torch.Generator().manual_seed(seed)
    chance, brightness, spread, still = torch.rand(4, dim, generator=generator)
    on = torch.where(still < 1 / 3, 1e-9, 0.02 + 0.8 * chance)
    return Independent(
        torch.stack([1 - on, on]),
        torch.stack([-torch.ones(dim), brightness - 0.2]),
        torch.stack([0.003 + 0.03 * still, 0.1 + 0.4 * spread]),
    )


def framed_lattice(shape, border, link=0.22, spread=0.6, still=0.01):
    """A Gaussian lattice of pixels inside a `border` that hardly moves, and its true graph."""
    dim = shape[0] * shape[1]
    cells = torch.arange(dim).view(shape)[border : shape[0] - border, border : shape[1] - border]
    graph, inner = torch.zeros(dim, dim, dtype=torch.bool), cells.flatten()
    graph[cells[1:], cells[:-1]] = graph[cells[:, 1:], cells[:, :-1]] = True
    graph = graph | graph.T
    lattice = torch.linalg.inv(torch.eye(len(inner)) - link * graph[inner][:, inner].double())
    scales = spread / lattice.diagonal().sqrt()
    covariance = still**2 * torch.eye(dim, dtype=torch.float64)
    covariance[inner[:, None], inner] = scales[:, None] * lattice * scales
    return Mixture(torch.zeros(1, dim), covariance[None]), graph.numpy()
