"""The scikit-learn estimator."""

import functools
import itertools
import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import issparse
from sklearn.base import BaseEstimator
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted

from .answers.doubts import notice_doubtful_edges
from .answers.links import describe_edges
from .answers.local import LEVEL
from .answers.nodes import Node, describe_nodes
from .answers.sample import Sample
from .answers.stability import selection_shares
from .engine.caller import check_device
from .engine.job import Job
from .engine.pilots import whole_statistics
from .engine.settings import Options, Settings
from .engine.stats import PairStats, Stats, as_matrices, widened
from .engine.views import PairView, sparse_symmetric
from .helpers.checks import check_choice, check_integer
from .helpers.extras import require
from .helpers.storage import PathLike
from .helpers.summary import notebook_summary
from .helpers.text import column_names
from .helpers.threads import one_pool
from .kernels.registry import get_backend
from .models.pairwise import has_energy
from .prepare.marginals import Floats
from .prepare.rows import Remedies, Rows, checked_rows, matching_rows
from .recipes import recipe_for
from .recipes.fitted import Fitted
from .recipes.tables import DENSE_COLUMNS, kept_sample, untested_pairs
from .schedule import Schedule
from .selection.edges import WEIGHT_FIELDS, Edge
from .selection.rules import check_rule, pair_scores, select_graph
from .tables import Table
from .training.fit import trained

if TYPE_CHECKING:
    import networkx
    import pandas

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
    missing : {"raise", "drop", "use"}
        What to do about NaN: refuse it, leave out its rows, or use every observed cell.
    adjust : sequence of str or int, optional
        Columns of numbers or labels to condition on, such as batch or age. They are not nodes.
    group : str or int, optional
        The column that names each row's subject. The graph is then that within subjects.
    time_series : bool
        Whether the rows are in time order, oldest first. The graph is then that at one time, given the past.
    compositional : bool
        Whether the rows are shares or counts with an arbitrary total. The graph is then that of the
        abundances behind them.
    transpose : bool
        Whether `X` has a row for each variable.
    checks : bool
        Look for what would mislead the graph, and give a `DataWarning` that names the remedy. Repeated rows
        and rows of zeros are left out, and a column that is a total of others is refused.
    steps : int, optional
        As for `fit_score`.
    n_anchors : int
        Rows at which the Hessian is sampled, if there are that many.
    levels : sequence of int or "auto", optional
        By default ten levels from 1 to 30 for a table, and ``"auto"``, as in `hessian_stats`, for images.
    sampler, variance_reduction, n_trajectories, tolerance, backend, memory_limit, checkpoint, progress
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
    weights_ : array of shape (D, D)
        Each edge's `Edge.weight`, and 0 elsewhere.
    untested_ : bool array of shape (D, D)
        The pairs that gaps leave too few rows to test. They are neither edges nor known to be absent.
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
        As in scikit-learn, but without the columns in `adjust` and `group`. If those are taken from an array,
        the others are named "x0", "x1" and so on, by their positions in it.

    Notes
    -----
    Above 2000 columns the pairwise model gives sparse results: the four matrices are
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
        adjust: Sequence[str | int] | str | None = None,
        group: str | int | None = None,
        time_series: bool = False,
        compositional: bool = False,
        transpose: bool = False,
        checks: bool = True,
        steps: int | None = None,
        n_anchors: int = 128,
        levels: Sequence[int] | Literal["auto"] | None = None,
        sampler: str = "auto",
        variance_reduction: bool = True,
        n_trajectories: int | None = None,
        tolerance: float | None = None,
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
        self.adjust = adjust
        self.group = group
        self.time_series = time_series
        self.compositional = compositional
        self.transpose = transpose
        self.checks = checks
        self.steps = steps
        self.n_anchors = n_anchors
        self.levels = levels
        self.sampler = sampler
        self.variance_reduction = variance_reduction
        self.n_trajectories = n_trajectories
        self.tolerance = tolerance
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
        """Fit to a table, (n, D), which may be sparse or an AnnData, or to images, (n, C, H, W)."""
        for fitted in ("adjacency_", "stats_"):  # a fit that fails must not pass for the one before it
            if hasattr(self, fitted):
                delattr(self, fitted)
        device = self._device(X)
        remedies = Remedies.checked(self.adjust, self.group, self.time_series, self.compositional)
        rows = checked_rows(self, X, remedies, self.missing, self.transpose)
        with one_pool(rows.values.size):
            return self._fit(rows, remedies, device)

    def _fit(self, rows: Rows, remedies: Remedies, device: torch.device) -> "DiffusionGraph":
        self.image_shape_ = rows.shape if len(rows.shape) > 1 else None
        recipe = recipe_for(self.image_shape_)
        self.seed_ = self._seed()
        self._check_settings(device)
        rng = np.random.default_rng(self.seed_)
        common: dict[str, Any] = {"checkpoint": self.checkpoint, "progress": self.progress}

        prepared = recipe.prepare(rows, remedies, self.marginals, self.checks, rng)

        model, data = trained(prepared.data.to(device), self.model, self.steps, self.seed_, **common)

        shuffled = rng.permutation(len(data))
        anchors = data[shuffled[: self.n_anchors]]
        tests = self.selection == "auto"
        options = self._sampling(levels=self.levels, needed_level=self.level, **common)
        stats = recipe.sample(model, anchors, tests, options)

        self._sample = kept_sample(prepared, data, rng)
        self._confirmation = (
            recipe.confirmation(prepared, self._sample, stats, model, self.progress) if tests else None
        )
        self._sample = self._sample._replace(
            background=bool(self._confirmation and self._confirmation.background)
        )

        kept = shuffled[:_KEPT_ROWS]
        self._fitted = Fitted(
            model, prepared.columns, prepared.rows.values[kept], data[kept], self._is_ranked(), remedies
        )
        if remedies != Remedies() and not remedies.time_series:
            self._fitted.remedied_rows = prepared.rows
        self.n_samples_ = len(data)
        self.constant_columns_ = [rows.names[column] for column in np.flatnonzero(~prepared.varying)]
        self.model_ = recipe.whole_model(model, prepared)
        view = PairView(widened(stats, prepared.columns, prepared.varying))
        wide = len(prepared.columns) > DENSE_COLUMNS or self.n_features_in_ > _DENSE_WITH_CONSTANTS
        self.stats_ = view.stats if wide else as_matrices(view.stats)
        self.scores_ = self._as_matrix(view.matrix(pair_scores(view, sharp=has_energy(model))))
        self.untested_ = self._matrix_of(untested_pairs(prepared, self._confirmation), True)
        self.reselect()
        if self.checks and remedies != Remedies():
            notice_doubtful_edges(self.edges_)
        return self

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
        chosen = isinstance(self.levels, str) or (self.image_shape_ and self.levels is None)
        _check_selection(selection, fdr, level, threshold, _ANY_LEVEL if chosen else self.stats_.levels)
        if selection != "auto" or self.image_shape_:
            self.adjacency_ = select_graph(
                self._stats_with(level), selection, level=level, threshold=threshold
            )
        elif self._confirmation is None:
            raise ValueError("no tests were run in this fit: fit with selection='auto' to select by fdr")
        else:
            self.adjacency_ = self._matrix_of(self._confirmation.chosen(fdr), True)
        self.adjacency_ = self._as_matrix(self.adjacency_)
        self.selection, self.fdr, self.level, self.threshold = selection, fdr, level, threshold
        self._describe()
        return self

    def edge_values(self, X: ArrayLike | Table) -> NDArray[np.float32]:
        """Each edge's signed local strength at each row of `X`: (rows, edges), in the order of `edges_`.

        It is the model's Hessian entry on the scale of `Edge.weight`, and is positive where the two columns
        rise together. `X` is in its own units, and has any columns that `adjust` and `group` name. A value is
        NaN where the row lacks one of the edge's ends, or with `time_series` its past.
        """
        check_is_fitted(self)
        shape = self.image_shape_ or (self.n_features_in_,)
        rows = matching_rows(X, column_names(self), shape, self._fitted.remedies, self.transpose)
        return self._local_strengths(self._fitted.as_data(rows, self.seed_))

    def stability(self, n_subsamples: int = 50) -> Any:
        """Each pair's share of selections from random halves of the rows, as a matrix like `scores_`.

        A half keeps subjects and stretches of time whole. The model is not trained again: the tests search
        each half anew, among the pairs that the fit tested.
        """
        check_is_fitted(self)
        count = check_integer("n_subsamples", n_subsamples, 1)
        if self.selection != "auto" or self._confirmation is None:
            raise ValueError("stability repeats the tests, so it needs a table and selection='auto'")
        start = {
            pair for members in self._fitted.interactions() for pair in itertools.combinations(members, 2)
        }
        rng = np.random.default_rng([self.seed_, count])
        shares = selection_shares(
            self._sample, self._confirmation, sorted(start), self.fdr, count, rng, self.progress
        )
        return self._matrix_of(np.array(list(shares), dtype=np.int64), np.array(list(shares.values())))

    def nodes(self) -> list[Node]:
        """Each column's degree, strength and community, in the order of the columns."""
        check_is_fitted(self)
        return describe_nodes(self.edges_, column_names(self))

    def edge_hessian(self, source: str | int, target: str | int, *, level: int = LEVEL) -> Floats:
        """How one pair's Hessian entry varies over the data: an array of (x_source, x_target, H) rows.

        There is a row for each of up to 1000 rows of `X`. The two values are in their own units, and H
        is on the scale of `stats_`. Columns go by name or by number.
        """
        check_is_fitted(self)
        pair = [self._column_number(source), self._column_number(target)]
        level = check_integer("level", level, 0, len(self._fitted.model.schedule) - 1)
        options = self._sampling_as_fitted(progress=self.progress)
        values = self._fitted.hessians(self._fitted.data, np.array([pair]), level, options)
        return np.column_stack([self._fitted.rows[:, pair], values])

    def to_frame(self) -> "pandas.DataFrame":
        """A pandas data frame with a row for each edge, and a column for each attribute of `Edge`."""
        check_is_fitted(self)
        rows = [(*edge, *(getattr(edge, name) for name in WEIGHT_FIELDS)) for edge in self.edges_]
        return require("pandas", "frames", "to_frame").DataFrame(
            rows, columns=[*Edge._fields, *WEIGHT_FIELDS]
        )

    def to_networkx(self) -> "networkx.Graph":
        """Every column as a node, and each edge with the attributes of `Edge` that it has.

        The weight is called `signed_weight`, since networkx takes a `weight` for a length or a capacity.
        """
        import networkx

        check_is_fitted(self)
        graph = networkx.Graph()
        graph.add_nodes_from(column_names(self))
        for edge in self.edges_:
            fields = {name: value for name, value in edge._asdict().items() if value is not None}
            fields.update(signed_weight=edge.weight, weight_low=edge.weight_low, weight_high=edge.weight_high)
            graph.add_edge(fields.pop("source"), fields.pop("target"), **fields)
        return graph

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(vars(DiffusionGraph()) | state)
        if "_inner_model" in state:  # fitted by 7b76ea2, which kept only some rows
            kept = [
                self.__dict__.pop(name) for name in ("_inner_model", "_columns", "_kept_rows", "_kept_data")
            ]
            self._fitted = Fitted(kept[0], kept[1], kept[2], kept[3], self._is_ranked())
            self._sample = Sample.of(self._fitted.rows, None, None, shows_shapes=False)
            self._confirmation = self._confirmation and self._confirmation.listed()
            if hasattr(self, "adjacency_"):
                self.untested_ = np.zeros_like(self.adjacency_)
                self._describe()

    @property
    def _repr_html_(self) -> Any:
        return (
            functools.partial(notebook_summary, self) if hasattr(self, "adjacency_") else super()._repr_html_
        )

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        if not hasattr(self, "adjacency_"):
            return dict(super()._repr_mimebundle_(**options))
        return {"text/plain": repr(self), "text/html": notebook_summary(self)}

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "adjacency_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan, tags.input_tags.sparse = self.missing != "raise", True
        return tags

    def _describe(self) -> None:
        corrected, names = self._fitted.corrected_columns(), column_names(self)
        self.edges_ = describe_edges(
            self.adjacency_, self.scores_, self.stats_, self._confirmation, self._sample, corrected, names
        )
        self.weights_ = self._matrix_of(self._edge_pairs(), np.array([edge.weight for edge in self.edges_]))

    def _edge_pairs(self) -> NDArray[np.int64]:
        number = {name: position for position, name in enumerate(column_names(self))}
        return np.array(
            [(number[edge.source], number[edge.target]) for edge in self.edges_], dtype=np.int64
        ).reshape(-1, 2)

    def _local_strengths(self, data: torch.Tensor) -> NDArray[np.float32]:
        weights, signs = np.array([(edge.weight, edge.sign) for edge in self.edges_]).reshape(-1, 2).T
        options = self._sampling(progress=self.progress)
        return self._fitted.local_strengths(data, self._edge_pairs(), weights, signs, self.stats_, options)

    def _is_ranked(self) -> bool:
        return self.marginals == "normal" or (self.marginals == "auto" and not self.image_shape_)

    def _matrix_of(self, pairs: NDArray[np.int64], values: NDArray | bool) -> Any:
        first, second = pairs.reshape(-1, 2).T
        return self._as_matrix(
            sparse_symmetric(np.broadcast_to(values, first.shape), first, second, self.n_features_in_)
        )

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

    def _check_settings(self, device: torch.device) -> None:
        """Refuse now what would otherwise be refused after training."""
        check_choice("marginals", self.marginals, ("auto", "normal", "raw"))
        check_integer("n_anchors", self.n_anchors, 1)
        settings = Settings.resolve(
            self._sampling(levels=self.levels), Schedule.linear(), self.n_features_in_
        )
        levels = _ANY_LEVEL if self.levels is None or settings.needs_pilot else settings.levels
        _check_selection(self.selection, self.fdr, self.level, self.threshold, levels)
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

    def _sampling(self, **changes: Any) -> Options:
        names = ("sampler", "variance_reduction", "n_trajectories", "tolerance", "backend", "memory_limit")
        # Selection says for itself when sampling error hides edges.
        return Options(
            seed=self.seed_, judges_error=False, **{name: getattr(self, name) for name in names} | changes
        )

    def _sampling_as_fitted(self, **changes: Any) -> Options:
        """With the sampler and the number of draws that the fit settled on."""
        stats = self.stats_
        return self._sampling(
            sampler=stats.sampler or self.sampler, n_trajectories=stats.n_trajectories, **changes
        )

    def _as_matrix(self, matrix: Any) -> Any:
        """Sparse only if the statistics are."""
        return matrix.toarray() if issparse(matrix) and not isinstance(self.stats_, PairStats) else matrix

    def _stats_with(self, level: int | None) -> Stats:
        """Where the fit chose the levels, a caller may well ask for another."""
        if level is None or level in self.stats_.levels:
            return self.stats_
        options = self._sampling_as_fitted(levels=[level])
        stats = whole_statistics(Job.of(self._fitted.model, self._fitted.data[: self.n_anchors], options))
        return widened(stats, self._fitted.columns, ~np.isin(column_names(self), self.constant_columns_))


def default_device() -> torch.device:
    return torch.empty(0, device="cuda" if torch.cuda.is_available() else "cpu").device


def _check_selection(
    selection: str, fdr: float, level: int | None, threshold: float | None, levels: Sequence[int]
) -> None:
    check_choice("selection", selection, ("auto", "kmeans", "threshold"))
    if not isinstance(fdr, numbers.Real) or not 0 < fdr < 1:
        raise ValueError(f"fdr must be above 0 and below 1, not {fdr!r}")
    check_rule(selection, level, threshold, levels)
