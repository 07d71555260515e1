from diffgraph_fast.prepare.marginals import Ranks
from diffgraph_fast.prepare.scores import Scores


def scores_of(X, covariates=None):
    return Scores.of(Ranks.of(X), covariates)
