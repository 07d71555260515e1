"""What differs between fitting a table and fitting images. Each of the two modules is a `Recipe`."""

from typing import Protocol

import numpy as np
from torch import Tensor

from ..answers.sample import Sample
from ..engine.settings import Options
from ..engine.stats import Stats
from ..models.base import ScoreModel
from ..prepare.rows import Prepared, Remedies, Rows
from ..selection.confirm import Confirmation
from . import images, tables


class Recipe(Protocol):
    def prepare(
        self, rows: Rows, remedies: Remedies, marginals: str, checks: bool, rng: np.random.Generator
    ) -> Prepared:
        """What the model is trained on."""

    def sample(self, model: ScoreModel, anchors: Tensor, tests: bool, options: Options) -> Stats:
        """Selection may go on to run `tests`."""

    def confirmation(
        self, prepared: Prepared, sample: Sample, stats: Stats, model: ScoreModel, progress: bool | None
    ) -> Confirmation | None:
        """The tests of the pairs that `stats` proposes, over all columns; None if there are no tests."""

    def whole_model(self, model: ScoreModel, prepared: Prepared) -> ScoreModel:
        """`model` for rows that have all their columns, in their own order."""


def recipe_for(image_shape: tuple[int, ...] | None) -> Recipe:
    return images if image_shape else tables
