"""Notes the edges that a few unusual rows, or one filled-in value, have made."""

import shlex
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import ndtri

from ..helpers.trouble import Terms, notice
from ..independence.gcm import deviate_sizes, run_tests
from ..independence.retests import Retests
from ..independence.verdicts import Verdicts
from ..prepare.columns import listed, listed_pairs
from ..prepare.marginals import Floats
from ..prepare.missing_codes import spelled
from ..prepare.prepared import Prepared
from ..prepare.scores import Scores
from ..prepare.unusual import rows_apart, spikes
from ..tables.messages import counted

# An edge has gone if its p-value is above this, and its z-score has fallen by more than the loss of as many
# ordinary cells would explain. Chance can set rows apart, so without those it must fall by the second more.
_GONE, _FURTHER_FALL = 0.01, 1.5
# So that the check stays cheap, it takes the weakest edges, up to this many and this many edges times rows.
_MOST_EDGES, _MOST_CELLS = 200, 400_000
_MOST_COLUMNS, _NAMED_ROWS, _NAMED_VALUES = 256, 100, 12


def notice_influence(prepared: Prepared, verdicts: Verdicts, fdr: float) -> None:
    """`prepared` still has all its rows."""
    scores, edges = prepared.scores, verdicts.chosen(fdr)
    if not len(edges):
        return
    most = min(_MOST_EDGES, max(_MOST_CELLS // scores.values.shape[1], _MOST_EDGES // 10))
    tested = verdicts.pairs[verdicts.q_values <= fdr]
    suspects = tested[np.argsort(verdicts.sizes_of(tested), kind="stable")[:most]]
    # The suspects' own columns come first.
    columns = np.array(list(dict.fromkeys([*suspects.ravel().tolist(), *range(len(scores.values))])))
    columns = np.sort(columns[scores.levels[columns] == 0][:_MOST_COLUMNS])
    if not len(suspects) or not len(columns):
        return
    rows = np.arange(len(prepared.rows.values)) if prepared.sampled is None else prepared.sampled
    values = np.ascontiguousarray(prepared.rows.values[np.ix_(rows, prepared.node_of[columns])].T)

    def lost(changed: Scores, bar: float) -> list[tuple[str | int, ...]]:
        gone = _gone(scores, changed, edges, suspects, verdicts.is_confounded, bar)
        return [tuple(prepared.rows.names[k] for k in pair) for pair in prepared.node_pairs(gone).tolist()]

    if found := spikes(values):
        blanked = scores.values.copy()
        for k, value in found.items():
            blanked[columns[k], values[k] == value] = np.nan
        if pairs := lost(scores._replace(values=blanked), 0):
            _notice_spikes(prepared, {int(prepared.node_of[columns[k]]): v for k, v in found.items()}, pairs)
            return
    for apart in rows_apart(values, scores.values[columns]):
        if pairs := lost(scores.at(np.delete(np.arange(len(rows)), apart)), _FURTHER_FALL):
            _notice_rows(prepared, rows[apart], pairs)
            return


def _gone(
    scores: Scores,
    changed: Scores,
    edges: NDArray[np.int64],
    suspects: NDArray[np.int64],
    is_confounded: bool,
    bar: float,
) -> NDArray[np.int64]:
    """Those of the `suspects` that the `changed` scores, with fewer rows or cells, do not show."""

    def sizes(each: Scores, pairs: NDArray[np.int64]) -> Floats:
        with torch.autocast("cpu", enabled=False):
            tests = run_tests(*Retests(len(each.values), edges, pairs, is_confounded).on(each))
        # A pair that can no longer be tested has not been shown to go.
        return deviate_sizes(np.array([test.p_value * test.is_possible for test in tests]))

    after = sizes(changed, suspects)
    if not (faded := after < -ndtri(_GONE / 2)).any():
        return suspects[faded]
    pairs, after = suspects[faded], after[faded]
    # What a sparse column shows is in its few cells above the floor.
    floors = np.fmin.reduce(scores.values[pairs], axis=2, keepdims=True)
    before, left = (
        ((ends > floors) & ~np.isnan(ends[:, ::-1])).sum(axis=2)
        for ends in (scores.values[pairs], changed.values[pairs])
    )
    kept = (left / before.clip(min=1)).min(axis=1)
    falls = sizes(scores, pairs) * np.sqrt(kept) - after - 1.5 * np.sqrt(1 - kept)
    return pairs[(falls > 0) & (falls > bar).any()]


def _going(pairs: Sequence[tuple[str | int, ...]]) -> str:
    verb = "disappears" if len(pairs) == 1 else "disappear"
    return f"{counted(len(pairs), 'edge')} ({listed_pairs(pairs)}) {verb} without"


def _notice_rows(prepared: Prepared, apart: NDArray[np.intp], pairs: Sequence[tuple[str | int, ...]]) -> None:
    assert prepared.rows.lines is not None
    lines = np.sort(prepared.rows.lines[apart]).tolist()
    among = "" if prepared.sampled is None else f", among the {len(prepared.sampled):,} that were checked"
    part, named = f"the first {_NAMED_ROWS} of " * (len(lines) > _NAMED_ROWS), lines[:_NAMED_ROWS]
    check = "look for a wrong unit or a typing error there"
    notice(
        f"{_going(pairs)} {counted(len(lines), 'row')} unlike the rest{among}",
        Terms(
            f"{check}, and correct or drop {part}the rows {named} (positions from 0, or a Table's lines)",
            f"{check}, or leave out {part}those lines with --exclude-rows {','.join(map(str, named))}",
        ),
    )


def _notice_spikes(
    prepared: Prepared, found: dict[int, float], pairs: Sequence[tuple[str | int, ...]]
) -> None:
    table, names = prepared.rows.values, prepared.rows.names
    ends = {end for pair in pairs for end in pair}
    shown = sorted(found, key=lambda node: names[node] not in ends)[:_NAMED_VALUES]
    flags = []
    for node in shown:
        # A value that is ordinary in another column is named for its own column only.
        holders = np.flatnonzero((table == found[node]).any(axis=0)).tolist()
        is_shared = any(found.get(other) != found[node] for other in holders)
        word = spelled(found[node])
        flags.append(f"--missing={shlex.quote(f'{names[node]}={word}' if is_shared else word)}")
    described = ", ".join(f"{spelled(found[node])} in {listed(names, [node])}" for node in shown)
    rest = f" and {len(found) - len(shown)} more" * (len(found) > len(shown))
    notice(
        f"{_going(pairs)} the many cells that hold exactly {described}{rest}",
        Terms(
            "if gaps were filled with these values, put NaN back and pass missing='use'",
            f"if gaps were filled with these values, pass {' '.join(dict.fromkeys(flags))}",
        ),
    )
