"""Notices rows that are not independent draws: batch effects, autocorrelation, or a transposed table."""

import re
from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from ..helpers.trouble import Terms, notice
from ..tables.categories import FEWEST_ROWS, MAX_LEVELS, as_labels
from .columns import Name, conditioning_options, listed
from .covariates import Covariates, codes_of, level_effects, smooth_functions
from .marginals import Floats, normal_scores, standardised
from .rows import Adjustments, Rows

# The checks read a few runs of rows, and some of the columns.
_RUNS, _RUN_ROWS, _COLUMNS, _LABELS = 4, 750, 64, 24
_BEYOND_CHANCE = 1e-4
# Two columns with this autocorrelation have a tenth more variance in their correlation.
_HARMFUL_AUTOCORRELATION, _CLEAR_AUTOCORRELATION = 0.25, 4.0
# The share of two columns' variance that a label must explain, and the z-score that this would give them.
_HARMFUL_SHARE, _HARMFUL_Z = 0.03, 1.5
# Codes look unordered if two columns' means turn this often along them, or one more often, by clear steps.
_TURNS, _CLEAR_STEP = 3, 3.5
# A column is taken to be a key that the rows were sorted by, if the keys leave under this share of its
# variance.
_LEAST_LEFT = 0.04
_MAX_KEYS, _KEY_STEPS, _ROWS_PER_CODE = 8, 8, 3
_SUBJECTS = r"subj(?:ect)?|participant|patient|person|respondent|individual|animal|mouse|donor|user|p?id"
_BATCHES = r"batch|site|cent(?:er|re)|plate|lab|cohort|study|region|country|school|clinic|hospital|group|code"
_SUBJECT_NAME, _CODE_NAME = (
    re.compile(rf"(?:.*[ _.-])?(?:{words})(?:[ _.-]?(?:id|no|nr|num|number|code))?", re.IGNORECASE)
    for words in (_SUBJECTS, f"{_SUBJECTS}|{_BATCHES}")
)
_VARIABLE_HEADING = re.compile(
    r"(?:gene|probe|protein|transcript|feature|variable|tax(?:on|a|onomy)|#? ?otu|asv|species|metabolite)s?"
    r"(?:[ _.-]?(?:id|name|symbol))?",
    re.IGNORECASE,
)
_SAMPLE_NAME = re.compile(r"(?:s|sample|subject|patient|cell|rep|gsm|[sed]rr|tcga)[ _.-]?\d.*", re.IGNORECASE)


def notice_transposed(rows: Rows) -> bool:
    """A column names the rows, and either the names or the numbers say that the rows are variables."""
    count, dim = rows.values.shape
    for heading, column in rows.covariates.items():
        head = column[:_RUN_ROWS].tolist()
        if column.dtype.kind != "U" or len(set(head)) < 0.9 * len(head) or head[0][:1].isdigit():
            continue
        samples = np.mean([bool(_SAMPLE_NAME.fullmatch(str(name))) for name in rows.names[:_COLUMNS]]) > 0.8
        samples &= not (_SAMPLE_NAME.fullmatch(head[-1]) or _SUBJECT_NAME.fullmatch(str(heading)))
        scores = standardised(normal_scores(rows.values[:_RUN_ROWS, :_COLUMNS]), 0)
        alike = dim >= 4 and np.median(scores.T @ scores) > 0.9 * len(scores)
        if _VARIABLE_HEADING.fullmatch(str(heading)) or samples or alike:
            notice(
                f"the {count:,} rows, such as {head[0]!r}, look like variables, "
                f"and the {dim:,} columns like samples",
                Terms("if so, pass transpose=True", "if so, pass --transpose"),
            )
            return True
    return False


def notice_dependence(
    rows: Rows, values: Floats, adjustments: Adjustments, categories: dict[Name, Floats]
) -> None:
    """`values` are those of `rows` after the adjustments. The graph also has these `categories`."""
    count, dim = values.shape
    picked = np.arange(count)
    if count > _RUNS * _RUN_ROWS:
        picked = (np.linspace(0, count - _RUN_ROWS, _RUNS, dtype=int)[:, None] + np.arange(_RUN_ROWS)).ravel()
    columns = np.unique(np.linspace(0, dim - 1, _COLUMNS, dtype=int))
    scores = normal_scores(values[np.ix_(picked, columns)])
    rows = rows._replace(
        covariates=rows.covariates | {name: as_labels(codes) for name, codes in categories.items()}
    )
    shifting = _notice_labels(rows, picked, standardised(scores, 0), columns, adjustments, categories)
    if adjustments.time_series:
        return
    # Demeaning runs of rows makes the autocorrelation negative, so only a positive one counts then.
    either_way = shifting is None and not adjustments.columns
    if len(_autocorrelated(scores, either_way)) < 2:
        return
    covariates = Covariates.none(len(picked))
    keys = [smooth_functions(key) for key in _sort_keys(rows.values[picked])]
    covariates = covariates._replace(shared=np.vstack([covariates.shared, *keys]))
    left = (covariates if shifting is None else covariates._replace(labels=shifting)).column_residuals(scores)
    left[:, np.nansum(left**2, axis=0) < _LEAST_LEFT * np.nansum(scores**2, axis=0)] = 0
    if len(found := _autocorrelated(left, either_way and not keys)) >= 2:
        choice = (
            "if they are in time order, choose your question. This graph has the links at any delay, and "
            "overrates the evidence for weak ones. For only the links within one time step, given the past, "
            "pass {}; slow links then drop out. If runs of rows are from one subject, pass {} for the graph "
            "within subjects"
        )
        notice(
            f"rows are not independent: each resembles the one before it (autocorrelation), in "
            f"{listed(rows.names, columns[found])}",
            Terms.filled(choice, Terms("time_series=True", "--time-series"), Terms("group", "--group NAME")),
        )


def _autocorrelated(scores: Floats, either_way: bool) -> NDArray[np.intp]:
    seen, scores = ~np.isnan(scores), standardised(scores, 0)
    products, pairs = scores[1:] * scores[:-1], np.maximum((seen[1:] & seen[:-1]).sum(axis=0), 1)
    sums = np.abs(products.sum(axis=0)) if either_way else products.sum(axis=0)
    # In a sparse column, two rare values side by side are no evidence.
    errors = np.sqrt(np.maximum(np.square(products).sum(axis=0) / 2, pairs))
    return np.flatnonzero(
        (sums > _HARMFUL_AUTOCORRELATION * pairs) & (sums > _CLEAR_AUTOCORRELATION * errors)
    )


def _sort_keys(values: Floats) -> list[Floats]:
    """The columns that the rows are sorted by, one within the ties of another, or the rows' total."""
    table = np.column_stack([values, np.nansum(values, axis=1).round(9)])
    steps, keys = np.sign(np.nan_to_num(np.diff(table, axis=0))), list[Floats]()
    while len(keys) < _MAX_KEYS and len(steps) >= _KEY_STEPS:
        moves = np.abs(steps).sum(axis=0)
        ordered = (np.abs(steps.sum(axis=0)) == moves) & (moves > 0)
        if not ordered.any():
            break
        keys.append(table[:, key := np.argmax(ordered * moves)])
        steps = steps[steps[:, key] == 0]
    return keys


def _label_candidates(
    rows: Rows, picked: NDArray[np.intp], adjustments: Adjustments
) -> list[tuple[Name, NDArray, int]]:
    """The columns that could be labels: each one's name, values, and position among the nodes or -1."""
    dim = len(rows.names)
    named = [k for k, name in enumerate(rows.names) if isinstance(name, str) and _CODE_NAME.fullmatch(name)]
    outer = [k for k in range(dim) if min(k, dim - 1 - k) < _LABELS // 2]
    others = [
        (name, column[picked], -1)
        for name, column in rows.covariates.items()
        if name not in adjustments.columns
    ]
    nodes = [(rows.names[k], rows.values[picked, k], k) for k in dict.fromkeys(named[:_LABELS] + outer)]
    return [
        each for each in others[:_LABELS] + nodes if each[1].dtype.kind == "U" or not np.nansum(each[1] % 1)
    ]


def _zigzags(codes: NDArray[np.intp], scores: Floats) -> bool:
    """Whether a column of `scores`, (n, D), goes up and down along the `codes` more than a curve would."""
    members = codes == np.flatnonzero(np.bincount(codes) >= FEWEST_ROWS)[:, None]
    sizes = members.sum(axis=1, keepdims=True)
    steps = np.diff(members @ scores / sizes, axis=0) / np.sqrt(1 / sizes[1:] + 1 / sizes[:-1])
    turns = np.array([np.count_nonzero(np.diff(own[np.abs(own) > _CLEAR_STEP] > 0)) for own in steps.T])
    return bool((turns > _TURNS).any() or (turns == _TURNS).sum() > 1)


def _notice_labels(
    rows: Rows,
    picked: NDArray[np.intp],
    scores: Floats,
    columns: NDArray[np.intp],
    adjustments: Adjustments,
    categories: Collection[Name],
) -> NDArray[np.intp] | None:
    """Notices the label that shifts the columns most, if any does, and returns its codes.

    One of the `categories` gets no note: it is a node, so the tests condition on it.
    """
    unordered = []
    least, best = max(_HARMFUL_SHARE, _HARMFUL_Z / np.sqrt(len(rows.values))), None
    for name, column, position in _label_candidates(rows, picked, adjustments):
        codes = codes_of(column)
        if not 2 <= codes.max() + 1 <= len(codes) / 1.5:
            continue
        smooth, fewest = np.empty((0, len(codes))), 2
        if column.dtype.kind != "U" and not _CODE_NAME.fullmatch(str(name)):
            # A rating or a count acts on other columns too, but on a few and in the order of its values.
            fewest = (
                max(3, len(columns) // 4)
                if np.median(np.bincount(codes)) >= _ROWS_PER_CODE
                else len(columns) + 1
            )
            rank = standardised(normal_scores(column[:, None])[:, 0])
            smooth = standardised(np.array([rank, np.abs(rank), rank**2, np.tanh(2 * rank)]))[
                : 2 + 2 * (codes.max() > 7)
            ]
        shares, p_values = level_effects(codes, scores, smooth)
        shares = shares * (p_values < _BEYOND_CHANCE) * (columns != position)
        if (
            position >= 0
            and len(smooth)
            and codes.max() < MAX_LEVELS
            and _zigzags(codes, scores[:, columns != position])
        ):
            unordered.append(name)
        if len(shifted := np.flatnonzero(shares > least)) >= fewest and (
            best is None or shares.sum() > best[0]
        ):
            best = shares.sum(), name, codes, columns[shifted]
    if unordered:
        choice = "if they are codes, pass {} to keep them in the graph, or {} to condition on them"
        flag = repr(",".join(str(name + 1 if isinstance(name, int) else name) for name in unordered))
        notice(
            f"the values of {listed(unordered)} look like unordered codes: other "
            "columns go up and down along them, so taking them as amounts can give false edges",
            Terms.filled(
                choice,
                Terms(f"categorical={unordered}", f"--categorical {flag}"),
                Terms(f"adjust={unordered}", f"--adjust {flag}"),
            ),
        )
    if best is None:
        return None
    _, name, codes, shifted = best
    if name in categories or name in unordered:
        return codes
    levels = codes.max() + 1
    cause = (
        f"the {levels:,} values of {name!r} shift {listed(rows.names, shifted)}, which can give false edges"
    )
    adjust, group = conditioning_options(name)
    in_runs = np.count_nonzero(np.diff(codes)) < 2 * levels
    if adjustments.group is None and (_SUBJECT_NAME.fullmatch(str(name)) or levels > (8 if in_runs else 20)):
        choice = "for the links within each, pass {} if they are subjects, or {} if batches"
        remedy = Terms.filled(choice, group, adjust)
    else:
        remedy = Terms.filled("pass {} for the links that remain within each of its values", adjust)
    notice(cause, remedy)
    return codes
