"""The scikit-learn estimator."""

import functools
import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted

from .answers.edges import Edge, edge_frame, edge_network, edge_pairs
from .answers.hubs import notice_hub
from .answers.local import LEVEL
from .answers.nodes import Node, describe_nodes
from .answers.summary import notebook_summary
from .answers.triangles import notice_nonlinear_triangles
from .engine.caller import check_device
from .engine.settings import Options, Settings
from .helpers.checks import check_choice, check_fdr, check_integer
from .helpers.progress import stage
from .helpers.storage import PathLike
from .helpers.text import column_names
from .independence.known import Known
from .kernels.registry import get_backend
from .numerics.threads import one_pool
from .prepare.marginals import Floats
from .prepare.rows import Adjustments
from .prepare.sources import matching_rows, rows_to_fit
from .prepare.streams import is_from_version_2, stream
from .recipes.fitting import Recipe, fit_graph
from .recipes.old_pickles import upgraded
from .recipes.result import Matrix, Result
from .recipes.saving import SavedGraph, read_graph, write_graph
from .schedule import Schedule
from .selection.rules import check_rule, select_graph
from .tables import Table

if TYPE_CHECKING:
    import networkx
    import pandas

_ANY_LEVEL = range(len(Schedule.linear()))
# These parameters belong to a machine and not to a graph, so `save` leaves them out.
_OF_THE_MACHINE = ("backend", "device", "memory_limit", "checkpoint")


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
        What to do about NaN: refuse it, leave out its rows, or use every observed cell. The last assumes
        that values are missing at random.
    adjust : sequence of str or int, optional
        Columns of numbers or labels to condition on, such as batch or age. They are not nodes.
    group : str or int, optional
        The column that names each row's subject. Each subject gets a fixed effect, so the graph is that
        within subjects.
    time_series : bool
        Whether the rows are in time order, oldest first. The graph is then that of the innovations of an
        autoregression: at one time, given the past.
    compositional : bool
        Whether the rows are shares or counts with an arbitrary total. The graph is then that of the
        abundances behind them, from their centred log-ratios.
    categorical : sequence of str or int, optional
        Columns of codes that are unordered categories. A data frame's text and unordered categorical columns
        are so already. A category has at most 24 levels, and its rarer ones are pooled.
    required, forbidden : sequence of pairs of str or int, optional
        Pairs that are known to be edges, or not to be, by the names or positions of the graph's columns.
    transpose : bool
        Whether `X` has a row for each variable.
    checks : bool
        Look for what would mislead the graph, and give a `DataWarning` that says what to pass. Repeated rows
        and rows of zeros are left out, and a column that is a total of others is refused. Edges that a
        few unusual rows or a filled-in value have made are named.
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
        A ranking of the pairs, by the evidence of the Hessian and the tests. The edges score above 1, and
        other pairs from 0 to 1. If no tests were run, it is what mean |H| has above its floor, pooled over
        the levels and standardised over the pairs.
    edges_ : list of Edge
        By falling score.
    weights_ : array of shape (D, D)
        Each edge's `Edge.weight`, and 0 elsewhere.
    untested_ : bool array of shape (D, D)
        The pairs that missing values leave too few rows to test. They are neither edges nor known to be
        absent.
    stats_ : HessianStats
        On the scale that `marginals` gives. A constant column's entries are zero. Above 64 columns the
        default fit samples only the pairs that its model links, and the others' entries are zero.
    model_ : torch.nn.Module
        The score model, on the same scale. In a category's place it takes the indicator of its most common
        level, and those of further levels follow the last column.
    categories_ : dict
        The levels of each categorical column, by falling count. Pooled levels are one, called "(other)".
    constant_columns_ : list of str or int
        These are isolated nodes.
    image_shape_ : tuple or None
        The shape of an image, or None for a table.
    n_samples_ : int
        The rows that were used. Of over 20,000, or fewer in a wide table, a sample judges nonlinear links and
        categories. The linear tests and the weights use all.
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
        categorical: Sequence[str | int] | str | None = None,
        required: Sequence[Sequence[str | int]] | None = None,
        forbidden: Sequence[Sequence[str | int]] | None = None,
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
        self.categorical = categorical
        self.required = required
        self.forbidden = forbidden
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
        """Fit to images, (n, C, H, W), or a table: an array, data frame, pyarrow table or AnnData."""
        # A fit that fails must not pass for the one before it.
        for fitted in ("adjacency_", "stats_", "scores_"):
            self.__dict__.pop(fitted, None)
        device = self._device(X)
        adjustments = Adjustments.checked(self.adjust, self.group, self.time_series, self.compositional)
        seed, is_old = self._seed(), is_from_version_2(self.checkpoint)
        named = (
            [self.categorical]
            if isinstance(self.categorical, str | int)
            else list(() if self.categorical is None else self.categorical)
        )
        rows = rows_to_fit(
            self, X, adjustments, self.missing, self.transpose, None if is_old and not named else named
        )
        self.seed_, rng = seed, stream(seed, is_old=is_old)
        with one_pool(rows.values.size):
            self._hold(fit_graph(rows, self._checked_recipe(adjustments, device, rng)))
            with stage(self.progress, "Weighing the edges"):
                self.reselect()
        if self.checks:
            self._result.notice_contradictions(self.fdr)
            notice_hub(self.edges_, rows)
            notice_nonlinear_triangles(self.edges_, self._result.prepared)
        return self

    @functools.cached_property
    def scores_(self) -> Matrix:
        # Worked out when it is first asked for, since it takes all pairs and a fit does not.
        check_is_fitted(self)
        return self._result.ranking(self._edge_pairs())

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
        result, stats = self._result, self.stats_
        if level is not None and level not in stats.levels:
            stats = result.stats_at(level, self.n_anchors, self._sampling_as_fitted())
        if selection == "auto" and not self.image_shape_:
            adjacency = result.tested_graph(fdr)
        else:
            adjacency = result.in_final_form(select_graph(stats, selection, level=level, threshold=threshold))
            adjacency = result.confirmed(adjacency, fdr) if selection == "auto" else adjacency
        adjacency = result.with_known(adjacency)
        self._hold_graph(adjacency, result.edges(adjacency, column_names(self)))
        self.selection, self.fdr, self.level, self.threshold = selection, fdr, level, threshold
        return self

    def save(self, path: PathLike) -> None:
        """Write the fitted graph to a safetensors file, atomically, that `load_graph` reads.

        **The file holds rows of the data**, since `edge_values`, `stability` and `compare` need them. Share
        it only where you would share the table.
        """
        check_is_fitted(self)
        parameters = {name: value for name, value in self.get_params().items() if name not in _OF_THE_MACHINE}
        if isinstance(self.random_state, np.random.RandomState):
            parameters["random_state"] = self.seed_
        names = column_names(self)
        for name, pairs in self._result.known._asdict().items():
            if parameters[name] is not None:
                parameters[name] = [[names[i], names[j]] for i, j in pairs.tolist()]
        write_graph(
            path, SavedGraph(parameters, self.seed_, names, self._result, self.edges_, self._edge_pairs())
        )

    def edge_values(self, X: ArrayLike | Table) -> NDArray[np.float32]:
        """Each edge's signed local strength at each row of `X`: (rows, edges), in the order of `edges_`.

        It is the model's Hessian entry on the scale of `Edge.weight`, and is positive where the two columns
        rise together. `X` is in its own units, and has any columns that `adjust` and `group` name. A value is
        NaN where the row lacks one of the edge's ends, or with `time_series` its past.
        """
        check_is_fitted(self)
        prepared = self._result.prepared
        rows = matching_rows(X, prepared.rows, prepared.adjustments, self.transpose)
        return self._local_strengths(prepared.data_for(rows, self.seed_))

    def stability(self, n_subsamples: int = 50) -> Any:
        """Each pair's share of selections from random halves of the rows, as a matrix like `scores_`.

        A half keeps subjects and stretches of time whole. The model is not trained again: the tests search
        each half anew, among the pairs that the fit tested.
        """
        check_is_fitted(self)
        count = check_integer("n_subsamples", n_subsamples, 1)
        if self.selection != "auto" or self._result.verdicts is None:
            raise ValueError("stability repeats the tests, so it needs a table and selection='auto'")
        return self._result.stability(self.fdr, count, self.seed_, self.progress)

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
        level = check_integer("level", level, 0, len(self.model_.schedule) - 1)
        prepared = self._result.prepared
        if prepared.rows.level_counts[pair].any():
            raise ValueError(
                "a category has a block of Hessian entries, not one: plots.plot_edge draws its link"
            )
        values = self._result.hessians(prepared.data, np.array([pair]), level, self._sampling_as_fitted())
        return np.column_stack([prepared.examples[:, pair], values])

    def to_frame(self) -> "pandas.DataFrame":
        """A pandas data frame with a row for each edge, and a column for each attribute of `Edge`."""
        check_is_fitted(self)
        return edge_frame(self.edges_)

    def to_networkx(self) -> "networkx.Graph":
        """Every column as a node, and each edge with the attributes of `Edge` that it has.

        The weight is called `signed_weight`, since networkx takes a `weight` for a length or a capacity.
        """
        check_is_fitted(self)
        return edge_network(self.edges_, column_names(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(vars(DiffusionGraph()) | state)
        if (result := upgraded(self)) is not None:
            self._hold(result)
            if "adjacency_" in state and "weights_" not in state:  # version 0.1.0 had no weights
                self._hold_graph(self.adjacency_, result.edges(self.adjacency_, column_names(self)))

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

    def _hold(self, result: Result) -> None:
        prepared, names = result.prepared, column_names(self)
        self._result, self.n_samples_ = result, result.n_rows
        self.image_shape_ = prepared.rows.shape if prepared.is_images else None
        self.constant_columns_ = [names[column] for column in np.flatnonzero(~prepared.varies)]
        self.categories_ = {names[each.column]: each.names for each in prepared.rows.categories}
        self.model_, self.stats_ = result.whole_model(), result.whole_stats
        self.untested_ = result.matrix(result.untested, True)

    def _hold_graph(self, adjacency: Matrix, edges: list[Edge]) -> None:
        self.adjacency_, self.edges_ = adjacency, edges
        self.__dict__.pop("scores_", None)
        self.weights_ = self._result.matrix(self._edge_pairs(), np.array([edge.weight for edge in edges]))

    def _edge_pairs(self) -> NDArray[np.int64]:
        return edge_pairs(self.edges_, column_names(self))

    def _local_strengths(self, data: torch.Tensor) -> NDArray[np.float32]:
        return self._result.local_strengths(data, self.edges_, self._edge_pairs(), self._sampling())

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

    def _checked_recipe(
        self, adjustments: Adjustments, device: torch.device, rng: np.random.Generator
    ) -> Recipe:
        """Refuses now what would otherwise be refused after training."""
        check_choice("marginals", self.marginals, ("auto", "normal", "raw"))
        n_anchors = check_integer("n_anchors", self.n_anchors, 1)
        settings = Settings.resolve(
            self._sampling(levels=self.levels), Schedule.linear(), self.n_features_in_
        )
        levels = _ANY_LEVEL if self.levels is None or settings.needs_pilot else settings.levels
        _check_selection(self.selection, self.fdr, self.level, self.threshold, levels)
        if self.backend != "auto":
            get_backend(self.backend, device)
        return Recipe(
            adjustments=adjustments,
            marginals=self.marginals,
            checks=self.checks,
            model=self.model,
            steps=self.steps,
            device=device,
            n_anchors=n_anchors,
            sampling=self._sampling(levels=self.levels, needed_level=self.level, checkpoint=self.checkpoint),
            runs_tests=self.selection == "auto",
            fdr=self.fdr,
            known=Known.checked(self.required, self.forbidden, column_names(self)),
            rng=rng,
        )

    def _seed(self) -> int:
        if isinstance(self.random_state, numbers.Integral):
            return check_integer("random_state", self.random_state, 0, 2**64 - 1)
        if self.random_state is None:
            if self.checkpoint is not None:
                raise ValueError("a run with a checkpoint can only resume if random_state is set")
            return int(np.random.default_rng().integers(2**32))
        return int(check_random_state(self.random_state).randint(2**31 - 1))

    def _sampling(self, **changes: Any) -> Options:
        names = (
            "sampler",
            "variance_reduction",
            "n_trajectories",
            "tolerance",
            "backend",
            "memory_limit",
            "progress",
        )
        # Selection gives its own warning when Monte Carlo error hides edges.
        return Options(
            seed=self.seed_, judges_error=False, **{name: getattr(self, name) for name in names} | changes
        )

    def _sampling_as_fitted(self) -> Options:
        """With the sampler and the number of draws that the fit settled on."""
        return self._sampling(
            sampler=self.stats_.sampler or self.sampler, n_trajectories=self.stats_.n_trajectories
        )


def load_graph(path: PathLike) -> DiffusionGraph:
    """Read what `DiffusionGraph.save` wrote, onto the CPU. Nothing is unpickled.

    `backend`, `device`, `memory_limit` and `checkpoint` are not saved, and have their defaults.
    """
    saved = read_graph(path)
    graph = DiffusionGraph(**saved.parameters)
    graph.seed_, graph.n_features_in_ = saved.seed, len(saved.names)
    if isinstance(saved.names[0], str):
        graph.feature_names_in_ = np.array(saved.names, dtype=object)
    graph._hold(saved.result)
    graph._hold_graph(saved.result.matrix(saved.pairs, True), saved.edges)
    return graph


def default_device() -> torch.device:
    return torch.empty(0, device="cuda" if torch.cuda.is_available() else "cpu").device


def _check_selection(
    selection: str, fdr: float, level: int | None, threshold: float | None, levels: Sequence[int]
) -> None:
    check_choice("selection", selection, ("auto", "kmeans", "threshold"))
    check_fdr(fdr)
    check_rule(selection, level, threshold, levels)
