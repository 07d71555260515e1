"""Answers on a scale, written as words or as "4 - Very good"."""

import re
from collections.abc import Iterable

from diffgraph_fast.tables.frames import Cell
from diffgraph_fast.tables.spelling import MISSING_WORDS, normalised

_DEGREES = (
    "extremely|completely|totally",
    "strongly|very",
    "",
    "moderately|mostly",
    "somewhat|rather|fairly|tend to",
    "slightly|mildly",
)


def _two_sided(against: str, favour: str) -> str:
    def side(words: str) -> list[str]:
        return [
            "|".join(
                f"{d} {w}".strip() + (f"|{w} {d}" if d else "")
                for d in degree.split("|")
                for w in words.split("|")
            )
            for degree in _DEGREES
        ]

    middle = [
        f"neither {a} {word} {b}"
        for x in against.split("|")
        for a, b in ((x, favour), (favour, x))
        for word in ("nor", "or")
    ]
    return " < ".join(
        [*side(against), "|".join([*middle, "neutral", "neither", "undecided"]), *side(favour)[::-1]]
    )


# Rising, with the words for one step joined by bars.
_WRITTEN = (
    _two_sided("disagree", "agree"),
    _two_sided("dissatisfied|unsatisfied", "satisfied"),
    _two_sided("unlikely", "likely"),
    _two_sided("inaccurate", "accurate"),
    "never|none of the time < almost never|very rarely|hardly ever < rarely|seldom|a little of the time"
    " < occasionally < sometimes|some of the time < about half the time < fairly often < often|frequently"
    " < very often|very frequently < usually|most of the time < almost always < always|all of the time",
    "never < less than monthly|less than once a month < monthly|once a month < weekly|once a week"
    " < several times a week < daily|every day|once a day < several times a day",
    "not at all < several days < more than half the days < nearly every day",
    "not at all < a little|a little bit|slightly < somewhat < moderately|a moderate amount < quite a bit"
    " < a lot|very|very much < extremely|a great deal",
    "not at all important < not important|unimportant < slightly important < somewhat important"
    " < moderately important < important < very important < extremely important",
    "terrible < very poor|very bad < poor|bad < fair < average < good < very good < excellent",
    "none < minimal < mild < moderate < severe < very severe",
)
SCALES = [
    {word: step for step, words in enumerate(scale.split(" < ")) for word in words.split("|")}
    for scale in _WRITTEN
]
NO_ANSWER = frozenset(
    {"don't know", "do not know", "not sure", "no opinion", "no answer", "not applicable", "refused"}
    | {"prefer not to say", "prefer not to answer"}
)
# Further ways in which codebooks say it.
_NO_ANSWER_LABEL = re.compile(
    r"dk|n/?a|iap|inap\.?|inapplicable|dont know|does not apply|refusal|declined|unknown|unsure|skipped"
    r"|(?:\w+ )?missing(?: \w+)?|no (?:response|data)|non-?response|can(?:no|')t (?:choose|say)"
    r"|not (?:asked|answered|ascertained|stated|reported|available)|refused to answer"
)
MAX_LEVELS = 15
_NUMBER_FIRST = re.compile(r"(?P<number>-?\d\d?) ?(?:[-=:)]|\. |\() ?(?P<label>[^\W\d].*)")
_NUMBER_LAST = re.compile(r"(?P<label>[^\W\d].*) \((?P<number>-?\d\d?)\)")
# Words such as "good" and "average" also head columns and label totals.
_UNMISTAKABLE = {word for scale in SCALES[:5] for word in scale}


def plain(cell: Cell) -> str:
    return " ".join(normalised(str(cell)).lower().split())


def is_answer(cell: Cell) -> bool:
    return plain(cell) in _UNMISTAKABLE


def is_no_answer(label: str) -> bool:
    """For a `plain` value label, which may join several, as "don't know/refused" does."""
    parts = re.split(r"\s*[/,;]\s*| or ", label.strip("()[] .").replace("n/a", "na").replace("`", "'"))
    return all(part in NO_ANSWER or _NO_ANSWER_LABEL.fullmatch(part) for part in parts)


def rating_values(words: Iterable[str], has_numbers: bool) -> dict[str, float] | None:
    """The value of each of a column's distinct `plain` words, if they are a scale's. No answer is NaN."""
    words = set(words)
    declined = dict.fromkeys(words & NO_ANSWER, float("nan"))
    answers = words - NO_ANSWER - (MISSING_WORDS - {"none"})
    for scale in () if has_numbers else SCALES:
        own = answers if "none" in scale else answers - {"none"}
        if own <= scale.keys() and len(steps := sorted({scale[word] for word in own})) >= 2:
            return {word: steps.index(scale[word]) + 1.0 for word in own} | declined
    answers.discard("none")
    matches = {word: _NUMBER_FIRST.fullmatch(word) or _NUMBER_LAST.fullmatch(word) for word in answers}
    found = {word: match for word, match in matches.items() if match}
    # A label belongs to one number, which tells a scale from dates and amounts.
    distinct = all(
        len({match[part] for match in found.values()}) == len(answers) for part in ("number", "label")
    )
    if not distinct or not 2 - has_numbers <= len(found) <= MAX_LEVELS:
        return None
    return {
        word: float("nan") if match["label"].rstrip(")") in NO_ANSWER else float(match["number"])
        for word, match in found.items()
    } | declined
