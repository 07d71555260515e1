"""Random problems for `Backend.regress`, and their solutions by NumPy's least squares."""

import numpy as np
import torch


def ridge_problem(anchors, dim, length, slots):
    """A third of the slots are empty, and the priors span those of the engine."""
    generator, slots = torch.Generator().manual_seed(dim + slots), min(slots, dim)
    design, responses = (torch.randn(anchors, dim, length, generator=generator) for _ in range(2))
    partners = torch.rand(dim, dim, generator=generator).argsort(dim=1)[:, :slots].int().contiguous()
    sizes, empty = torch.rand(2, dim, slots, generator=generator)
    return design, responses, partners, 10 ** (8 * sizes - 4) * (empty > 1 / 3)


def ridge_solution(design, responses, partners, priors):
    slopes, residuals = np.zeros((len(design), *partners.shape)), responses.double().numpy()
    for anchor, row in np.ndindex(slopes.shape[:2]):
        used = priors[row].nonzero()[:, 0]
        series = design[anchor, partners[row, used]].double().numpy().T
        # A prior is one more observation, of zero.
        observed = np.vstack([series, np.diag(priors[row, used].double().numpy() ** -0.5)])
        wanted = np.concatenate([residuals[anchor, row], np.zeros(len(used))])
        solution = np.linalg.lstsq(observed, wanted, rcond=None)[0]
        slopes[anchor, row, used.numpy()] = solution
        residuals[anchor, row] -= series @ solution
    return torch.from_numpy(slopes), torch.from_numpy(residuals)
