"""The scikit-learn estimator."""

import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.sparse import issparse
from sklearn.base import BaseEstimator
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted

from .engine.caller import check_device
from .engine.hessians import hessian_stats, sampled_at
from .engine.job import checked_levels
from .engine.job import prepared as engine_input
from .engine.sampler import Settings
from .engine.stats import PairStats, Stats, as_matrices, widened
from .helpers.checks import check_choice, check_integer
from .helpers.storage import PathLike
from .helpers.text import column_names
from .kernels.registry import get_backend
from .models.pairwise import has_energy
from .prepare.marginals import Floats
from .prepare.rows import checked_rows
from .recipes import recipe_for
from .recipes.tables import DENSE_COLUMNS
from .schedule import Schedule
from .selection.edges import describe_edges
from .selection.pairs import PairView, sparse_symmetric
from .selection.rules import check_rule, pair_scores, select_graph
from .tables import Table
from .training.fit import fit_score

if TYPE_CHECKING:
    import networkx

_KEPT_ROWS = 1000
# Constant columns do not count toward `DENSE_COLUMNS`, up to this many columns in all.
_DENSE_WITH_CONSTANTS = 10_000
_ANY_LEVEL = range(len(Schedule.linear()))


class DiffusionGraph(BaseEstimator):
    """The graph of which variables depend on each other directly, with no Gaussian assumption.

    It trains a diffusion model on the rows, samples the Hessian of its log density, and selects the
    pairs whose entry is not zero.

    Parameters
    ----------
    model : str
        As for `fit_score`.
    selection : {"auto", "kmeans", "threshold"}
        ``"auto"`` refines the Hessian's graph with conditional independence tests, so it can be empty and
        keeps weak edges. On images it runs no tests. It is then that of `select_graph`, as the others are.
    fdr : float
        The false discovery rate that ``"auto"`` aims to stay under. It is measured, not guaranteed.
    level, threshold : optional
        For ``"threshold"``.
    marginals : {"auto", "normal", "raw"}
        ``"normal"`` models each column's normal scores, and ``"raw"`` its values. ``"auto"`` is the
        first for tables and the second for images, which should be scaled to [-1, 1].
    missing : {"raise", "drop"}
        What to do about rows that hold NaN.
    steps : int, optional
        As for `fit_score`.
    n_anchors : int
        Rows at which the Hessian is sampled, if there are that many.
    levels : sequence of int, optional
        By default ten levels from 1 to 30. For images, a pilot run keeps those that stand highest above their
        sampling error, and adds trajectories if that error would hide the edges.
    sampler, variance_reduction, n_trajectories, backend, memory_limit, checkpoint, progress
        As for `hessian_stats`. The checkpoint folder keeps the training state too.
    device : str or torch.device, optional
        By default that of `X` if it is a tensor, else a GPU if there is one.
    random_state : int, RandomState or None

    Attributes
    ----------
    adjacency_ : bool array of shape (D, D)
    scores_ : array of shape (D, D)
        What mean |H| has above its floor, pooled over the levels and standardised over the pairs.
    edges_ : list of Edge
        By falling score.
    stats_ : HessianStats
        On the scale that `marginals` gives. A constant column's entries are zero. Above 64 columns the
        default fit samples only the pairs that its model links, and the others' entries and scores are zero.
    model_ : torch.nn.Module
        The score model, on the same scale.
    constant_columns_ : list of str or int
        These are isolated nodes.
    image_shape_ : tuple or None
        The shape of an image, or None for a table.
    n_samples_ : int
        The rows that were used.
    seed_ : int
        The seed that was drawn from `random_state`. Passing it as `random_state` repeats the fit.
    n_features_in_, feature_names_in_
        As in scikit-learn.

    Notes
    -----
    Above 2000 columns the pairwise model gives sparse results: `adjacency_` and `scores_` are
    `scipy.sparse.csr_array`, and `stats_` is a `PairStats`.
    """

    def __init__(
        self,
        model: str = "auto",
        *,
        selection: str = "auto",
        fdr: float = 0.05,
        level: int | None = None,
        threshold: float | None = None,
        marginals: str = "auto",
        missing: str = "raise",
        steps: int | None = None,
        n_anchors: int = 128,
        levels: Sequence[int] | None = None,
        sampler: str = "midpoint",
        variance_reduction: bool = True,
        n_trajectories: int | None = None,
        backend: str = "auto",
        device: str | torch.device | None = None,
        memory_limit: int | None = None,
        checkpoint: PathLike | None = None,
        progress: bool | None = None,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.model = model
        self.selection = selection
        self.fdr = fdr
        self.level = level
        self.threshold = threshold
        self.marginals = marginals
        self.missing = missing
        self.steps = steps
        self.n_anchors = n_anchors
        self.levels = levels
        self.sampler = sampler
        self.variance_reduction = variance_reduction
        self.n_trajectories = n_trajectories
        self.backend = backend
        self.device = device
        self.memory_limit = memory_limit
        self.checkpoint = checkpoint
        self.progress = progress
        self.random_state = random_state

    @classmethod
    def paper(cls, **changes: Any) -> "DiffusionGraph":
        """The published recipe for tables, with any `changes`. It makes 317 million network calls."""
        recipe: dict[str, Any] = {
            "model": "paper",
            "selection": "kmeans",
            "marginals": "raw",
            "levels": tuple(range(1, 31)),
            "sampler": "ddpm",
            "variance_reduction": False,
            "n_trajectories": 5000,
        }
        return cls(**(recipe | changes))

    def fit(self, X: ArrayLike | Table, y: object = None) -> "DiffusionGraph":
        """Fit to a table, (n, D), or to images, (n, C, H, W). `y` is ignored."""
        for fitted in ("adjacency_", "stats_"):  # a fit that fails must not pass for the one before it
            if hasattr(self, fitted):
                delattr(self, fitted)
        device = self._device(X)
        check_choice("missing", self.missing, ("raise", "drop"))
        rows = checked_rows(self, X, self.missing == "drop")
        self.image_shape_ = rows.shape if len(rows.shape) > 1 else None
        recipe = recipe_for(self.image_shape_)
        levels = None if self.levels is None else checked_levels(Schedule.linear(), self.levels)
        self._check_settings(self.n_features_in_, levels, device)
        self.seed_ = self._seed()
        rng = np.random.default_rng(self.seed_)
        common: dict[str, Any] = {"checkpoint": self.checkpoint, "progress": self.progress}

        prepared = recipe.prepare(rows, self.marginals, rng)
        data = prepared.data.to(device)

        model = fit_score(data, self.model, self.steps, self.seed_, **common)

        shuffled = rng.permutation(len(data))
        anchors = data[shuffled[: self.n_anchors]]
        tests = self.selection == "auto"
        stats = recipe.sample(model, anchors, self.level, tests, self._sampling(levels=levels, **common))

        self._confirmation = (
            recipe.confirmation(rows, prepared, stats, model, rng, self.progress) if tests else None
        )

        self._columns, self._inner_model = prepared.columns, model
        self._kept_rows, self._kept_data = rows.values[shuffled[:_KEPT_ROWS]], data[shuffled[:_KEPT_ROWS]]
        self.n_samples_ = len(data)
        self.constant_columns_ = [rows.names[column] for column in np.flatnonzero(~prepared.varying)]
        self.model_ = recipe.whole_model(model, prepared)
        view = PairView(widened(stats, prepared.columns, prepared.varying))
        wide = len(prepared.columns) > DENSE_COLUMNS or self.n_features_in_ > _DENSE_WITH_CONSTANTS
        self.stats_ = view.stats if wide else as_matrices(view.stats)
        self.scores_ = self._as_matrix(view.matrix(pair_scores(view, sharp=has_energy(model))))
        return self.reselect()

    def reselect(
        self,
        selection: str | None = None,
        *,
        fdr: float | None = None,
        level: int | None = None,
        threshold: float | None = None,
    ) -> "DiffusionGraph":
        """Select the graph again, in place, without refitting. The arguments replace the parameters."""
        check_is_fitted(self, "stats_")
        selection, fdr = selection or self.selection, self.fdr if fdr is None else fdr
        if selection == self.selection:
            level = self.level if level is None else level
            threshold = self.threshold if threshold is None else threshold
        chosen = self.image_shape_ and self.levels is None
        _check_selection(selection, fdr, level, threshold, _ANY_LEVEL if chosen else self.stats_.levels)
        if selection != "auto" or self.image_shape_:
            self.adjacency_ = select_graph(
                self._stats_with(level), selection, level=level, threshold=threshold
            )
        elif self._confirmation is None:
            raise ValueError("no tests were run in this fit: fit with selection='auto' to select by fdr")
        else:
            first, second = self._confirmation.chosen(fdr).T
            self.adjacency_ = sparse_symmetric(
                np.ones(len(first), dtype=bool), first, second, self.n_features_in_
            )
        self.adjacency_ = self._as_matrix(self.adjacency_)
        self.selection, self.fdr, self.level, self.threshold = selection, fdr, level, threshold
        self.edges_ = describe_edges(
            self.adjacency_, self.scores_, self.stats_, self._confirmation, column_names(self)
        )
        return self

    def edge_hessian(self, source: str | int, target: str | int, *, level: int = 6) -> Floats:
        """How one pair's Hessian entry varies over the data: an array of (x_source, x_target, H) rows.

        There is a row for each of up to 1000 rows of `X`. The two values are in their own units, and H
        is on the scale of `stats_`. Columns go by name or by number.
        """
        check_is_fitted(self)
        pair = [self._column_number(source), self._column_number(target)]
        values = np.zeros(len(self._kept_rows))
        if np.isin(pair, self._columns).all():
            inner = [[int(np.flatnonzero(self._columns == column)[0]) for column in pair]]
            schedule = self._inner_model.schedule
            points = self._kept_data * float(schedule.mu[check_integer("level", level, 0, len(schedule) - 1)])
            caller, points = engine_input(self._inner_model, "points", points, None, None)
            count = self.stats_.n_trajectories
            settings = Settings.resolve(
                len(self._columns), self.sampler, self.variance_reduction, count, self.seed_
            )
            entries = sampled_at(
                caller, points, level, settings, self.backend, self.memory_limit, self.progress, inner
            )
            values = entries[:, 0].cpu().numpy()
        return np.column_stack([self._kept_rows[:, pair], values])

    def to_networkx(self) -> "networkx.Graph":
        """Every column as a node, and each edge with the fields of `Edge` that it has as attributes."""
        import networkx

        check_is_fitted(self)
        graph = networkx.Graph()
        graph.add_nodes_from(column_names(self))
        for edge in self.edges_:
            fields = {name: value for name, value in edge._asdict().items() if value is not None}
            graph.add_edge(fields.pop("source"), fields.pop("target"), **fields)
        return graph

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if getattr(self, "_confirmation", None) is not None:
            self._confirmation = state["_confirmation"].listed()

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "adjacency_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "drop"
        return tags

    def _column_number(self, column: str | int) -> int:
        if not isinstance(column, str):
            return check_integer("a column number", column, 0, self.n_features_in_ - 1)
        if column not in column_names(self):
            raise ValueError(f"there is no column named {column!r}")
        return column_names(self).index(column)

    def _device(self, X: object) -> torch.device:
        device = X.device if isinstance(X, torch.Tensor) else default_device()
        check_device(device := device if self.device is None else torch.device(self.device))
        return torch.empty(0, device=device).device

    def _check_settings(self, dim: int, levels: tuple[int, ...] | None, device: torch.device) -> None:
        """Refuse now what would otherwise be refused after training."""
        check_choice("marginals", self.marginals, ("auto", "normal", "raw"))
        check_integer("n_anchors", self.n_anchors, 1)
        _check_selection(self.selection, self.fdr, self.level, self.threshold, levels or _ANY_LEVEL)
        Settings.resolve(dim, self.sampler, self.variance_reduction, self.n_trajectories, 0)
        if self.backend != "auto":
            get_backend(self.backend, device)

    def _seed(self) -> int:
        if isinstance(self.random_state, numbers.Integral):
            return check_integer("random_state", self.random_state, 0, 2**64 - 1)
        if self.random_state is None:
            if self.checkpoint is not None:
                raise ValueError("a run with a checkpoint can only resume if random_state is set")
            return int(np.random.default_rng().integers(2**32))
        return int(check_random_state(self.random_state).randint(2**31 - 1))

    def _sampling(self, **changes: Any) -> dict[str, Any]:
        names = ("sampler", "variance_reduction", "n_trajectories", "backend", "memory_limit")
        return {
            "seed": self.seed_,
            "check": False,
            **{name: getattr(self, name) for name in names},
            **changes,
        }

    def _as_matrix(self, matrix: Any) -> Any:
        """Sparse only if the statistics are."""
        return matrix.toarray() if issparse(matrix) and not isinstance(self.stats_, PairStats) else matrix

    def _stats_with(self, level: int | None) -> Stats:
        """Images' levels are chosen in the fit, so a caller may well ask for another."""
        if level is None or level in self.stats_.levels:
            return self.stats_
        options = self._sampling(n_trajectories=self.stats_.n_trajectories)
        stats = hessian_stats(self._inner_model, self._kept_data[: self.n_anchors], levels=[level], **options)
        return widened(stats, self._columns, ~np.isin(column_names(self), self.constant_columns_))


def default_device() -> torch.device:
    return torch.empty(0, device="cuda" if torch.cuda.is_available() else "cpu").device


def _check_selection(
    selection: str, fdr: float, level: int | None, threshold: float | None, levels: Sequence[int]
) -> None:
    check_choice("selection", selection, ("auto", "kmeans", "threshold"))
    if not isinstance(fdr, numbers.Real) or not 0 < fdr < 1:
        raise ValueError(f"fdr must be above 0 and below 1, not {fdr!r}")
    check_rule(selection, level, threshold, levels)
