"""A fitted linear model, and what it says of new rows."""

import math
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from detvr_mpi._utils.arrays import Floats, SparseVector
from detvr_mpi.datasets.catalogue import locate
from detvr_mpi.datasets.conventions import Conventions
from detvr_mpi.datasets.held_out import read_held_out
from detvr_mpi.datasets.in_memory import Table, UnlabelledTable
from detvr_mpi.datasets.libsvm.reader import LibsvmStream
from detvr_mpi.datasets.rows import Rows
from detvr_mpi.errors import InputError
from detvr_mpi.objectives import LOSSES
from detvr_mpi.objectives.losses import LOGIT, link_of

Note = Callable[[str], None]

NOT_LINEAR = "the objective's x has no entry for each column, so only your own code can apply it"


class Quality(NamedTuple):
    """What `Model.evaluate` returns."""

    rows: int
    loss: float | None
    accuracy: float | None


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A fitted model. The score of a row a is aᵀ`weights` + `intercept`.

    Get one from `fit` or `load_model`. A score above 0 stands for the positive class.

    Attributes
    ----------
    weights : ndarray
        One for each feature. If the model is not linear, the whole of x.
    intercept : float
        0 unless one was fitted.
    loss : str
        The name of the loss, or of your own objective.
    conventions : object
        How the training data's labels and indices were read.
    is_linear : bool
        False for an objective whose x has no entry for each column. That model cannot score rows.
    has_probabilities : bool
        Whether its loss models them.

    Examples
    --------
    >>> import numpy as np
    >>> from detvr_mpi import fit
    >>> rows = np.random.default_rng(0).normal(size=(400, 2))
    >>> model = fit(rows, np.where(rows[:, 0] > 0, 7, 3), method="adaptive").model
    >>> model.predict([[2, 0], [-2, 0]])
    array([7., 3.])
    >>> model.probabilities([[2, 0], [-2, 0]]).round(2)
    array([1., 0.])
    >>> model.evaluate([[2, 0], [-2, 0]], [7, 7]).accuracy
    0.5
    """

    weights: Floats
    intercept: float
    loss: str
    conventions: Conventions
    is_linear: bool = True

    @staticmethod
    def from_iterate(x: Floats | SparseVector, loss: str, conventions: Conventions) -> "Model":
        """The linear model of a method's x.

        Parameters
        ----------
        x : array_like
            The weights, and then the intercept, if any.
        loss, conventions
            The attributes of those names.

        Returns
        -------
        Model
        """
        # Only an array that may yet change is copied.
        may_change = isinstance(x, np.ndarray) and (x.flags.writeable or not x.flags.owndata)
        dense = np.array(x, np.float64) if may_change else np.asarray(x, np.float64)
        weights, intercept = np.split(dense, [conventions.features])
        weights.flags.writeable = False
        return Model(weights, float(intercept.sum()), loss, conventions)

    def __repr__(self) -> str:
        entries = "features" if self.is_linear else "variables"
        return f"<Model: {self.loss}, {len(self.weights):,} {entries}, {self.conventions.task}>"

    def scores(
        self, rows: Any, *, index_base: int | None = None, note: Note = warnings.warn
    ) -> Floats:
        """Score rows.

        Parameters
        ----------
        rows : array, sparse matrix, path or str
            A matrix with a column for each weight, or the path or name of a LibSVM file. All give
            the same bits. A file is read in batches, and needs no labels. It may be a pipe, or "-"
            for standard input.
        index_base : {0, 1}, optional
            The index of a file's first feature. By default, that of the training data.
        note : callable, default warnings.warn
            Is told how many of a file's features lie beyond the model's. Those are ignored.

        Returns
        -------
        ndarray
            The score of each row.
        """
        batches = self._read(rows, None, index_base, note, uses_labels=False)
        return np.concatenate([self._score(batch) for batch in batches])

    def predict(
        self, rows: Any, *, index_base: int | None = None, note: Note = warnings.warn
    ) -> Floats:
        """Label rows.

        Parameters
        ----------
        rows, index_base, note
            As for `scores`.

        Returns
        -------
        ndarray
            Each row's label, as in the training data, or in a regression its expected value. Where
            one label was fitted against several others, NaN stands for those.
        """
        scores, classes = self.scores(rows, index_base=index_base, note=note), self.conventions
        if classes.positive_label is None:
            return link_of(self.loss).inverse(scores)
        negative = math.nan if classes.negative_label is None else classes.negative_label
        return np.where(scores > 0, classes.positive_label, negative)

    @property
    def has_probabilities(self) -> bool:
        return link_of(self.loss) is LOGIT

    def probabilities(
        self, rows: Any, *, index_base: int | None = None, note: Note = warnings.warn
    ) -> Floats:
        """Give the chance that each row is of the positive class, if the loss models that.

        Parameters
        ----------
        rows, index_base, note
            As for `scores`.

        Returns
        -------
        ndarray
        """
        return self.probabilities_at(self.scores(rows, index_base=index_base, note=note))

    def probabilities_at(self, scores: Floats) -> Floats:
        """Turn scores into probabilities of the positive class.

        Parameters
        ----------
        scores : ndarray
            What `scores` returned.

        Returns
        -------
        ndarray
        """
        if not self.has_probabilities:
            raise InputError(
                f"the {self.loss} loss gives scores but no probabilities; for those, fit with the "
                "logistic loss"
            )
        return LOGIT.inverse(scores)

    def evaluate(
        self,
        rows: Any,
        labels: ArrayLike | None = None,
        *,
        index_base: int | None = None,
        note: Note = warnings.warn,
    ) -> Quality:
        """Tell how well the model does on labelled rows.

        Parameters
        ----------
        rows, index_base, note
            As for `scores`.
        labels : array_like, optional
            One for each row of a matrix. A file has its own.

        Returns
        -------
        rows : int
            Their number.
        loss : float or None
            Their mean loss, without the regulariser. None for an objective of your own.
        accuracy : float or None
            The share that is classed right. None in a regression.
        """
        loss = LOSSES.get(self.loss)
        count, total, right = 0, 0.0, 0
        for batch in self._read(rows, labels, index_base, note, uses_labels=True):
            scores = self._score(batch)
            count += len(batch)
            if loss is not None:
                with np.errstate(over="ignore", invalid="ignore"):
                    total += float(loss.values(scores, batch.labels).sum())
            right += int(np.count_nonzero((scores > 0) == (batch.labels > 0)))
        accuracy = None if self.conventions.is_regression else right / count
        return Quality(count, None if loss is None else total / count, accuracy)

    def _read(
        self,
        rows: Any,
        labels: ArrayLike | None,
        index_base: int | None,
        note: Note,
        *,
        uses_labels: bool,
    ) -> Iterator[Rows]:
        if not self.is_linear:
            raise InputError(f"this model cannot score rows, as {NOT_LINEAR}")
        is_file = isinstance(rows, str | os.PathLike)
        if uses_labels and is_file == (labels is not None):
            raise InputError("give a matrix with its labels, or a file without: it has its own")
        if index_base not in (None, 0, 1):
            raise InputError(f"index_base is {index_base!r}, but it must be 0 or 1")
        if is_file:
            path = None if rows == "-" else locate(os.fspath(rows), note)
            file = LibsvmStream(path, note, needs_labels=uses_labels)
            return read_held_out(
                file, self.conventions, note, uses_labels=uses_labels, index_base=index_base
            )
        if index_base is not None:
            raise InputError("index_base is for files, but the rows are in memory; leave it out")
        table = UnlabelledTable(rows) if labels is None else Table(rows, labels)
        if table.features != len(self.weights):
            raise InputError(
                f"the matrix has {table.features:,} columns, but the model has "
                f"{len(self.weights):,} features; give it a column for each"
            )
        return read_held_out(table, self.conventions, note, uses_labels=uses_labels, index_base=1)

    @np.errstate(over="ignore", invalid="ignore")
    def _score(self, rows: Rows) -> Floats:
        products = rows.entries * self.weights[rows.columns]
        return np.bincount(rows.owners(), products, len(rows)).astype(np.float64) + self.intercept


def model_of(
    x: Floats | SparseVector, config: Mapping[str, Any], conventions: Conventions
) -> Model:
    """The model of a run, from its x and its settings as a log has them."""
    name = str(config["objective"] or config["loss"])
    if len(x) == conventions.features + config["intercept"]:
        return Model.from_iterate(x, name, conventions)
    whole = Model.from_iterate(x, name, replace(conventions, features=len(x)))
    return replace(whole, conventions=conventions, is_linear=False)
