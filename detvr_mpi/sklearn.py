"""A scikit-learn classifier. It needs the extra: `pip install 'detvr-mpi[sklearn]'`."""

import copy
import warnings
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from detvr_mpi.objectives.losses import LOGIT, link_of

try:
    from joblib.parallel import get_active_backend  # type: ignore[import-untyped]
    from sklearn.base import BaseEstimator, ClassifierMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils.metaestimators import available_if
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "detvr_mpi.sklearn needs scikit-learn 1.6 or later: pip install 'detvr-mpi[sklearn]'"
    ) from error

from detvr_mpi import fit
from detvr_mpi._utils.arrays import Floats
from detvr_mpi.api.results import Result
from detvr_mpi.errors import InputError
from detvr_mpi.transport.mpi.launcher import ALONE, portable

__all__ = ["DetVRClassifier"]

_CLIENTS = 20


class DetVRClassifier(ClassifierMixin, BaseEstimator):  # type: ignore[misc]
    """A linear classifier, fitted by `detvr_mpi.fit` on rows that are dealt among clients.

    The parameters are the settings of those names, and `options` has any further arguments of
    `fit`, such as `tau` or `comm`. Unlike `fit`, it defaults to what an engineer would want: the
    method with the fewest bytes, on the convex objective of the pooled rows, with an intercept.
    `clients` defaults to 20, or to one a row if there are fewer. More than two classes are each
    fitted against the rest.

    Under mpirun every rank must make the same fits, in the same order. Those that `n_jobs` gives to
    joblib's workers are each made alone, to the same weights. Clones and copies share a `comm`,
    and a pickle leaves it out.

    After `fit`, it has `classes_`, `coef_`, `intercept_`, `n_iter_`, and in `results_` the history
    and the ledger of each model.
    """

    def __init__(
        self,
        *,
        lam: float = 0.01,
        loss: str = "logistic",
        regulariser: str = "l2",
        intercept: bool = True,
        weighting: str = "rows",
        method: str = "adaptive",
        clients: int | None = None,
        split: str = "shuffle",
        rounds: int = 10_000,
        tol: float = 1e-8,
        seed: int = 0,
        options: dict[str, Any] | None = None,
    ) -> None:
        self.lam = lam
        self.loss = loss
        self.regulariser = regulariser
        self.intercept = intercept
        self.weighting = weighting
        self.method = method
        self.clients = clients
        self.split = split
        self.rounds = rounds
        self.tol = tol
        self.seed = seed
        self.options = options

    def fit(self, X: Any, y: ArrayLike) -> Self:
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=np.float64)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise ValueError(f"y has only one class, {self.classes_[0]!r}; at least two are needed")
        positives = [1] if len(self.classes_) == 2 else range(len(self.classes_))
        self.results_ = [self._fit_one(X, codes == positive) for positive in positives]
        self.coef_ = np.array([result.model.weights for result in self.results_])
        self.intercept_ = np.array([result.model.intercept for result in self.results_])
        self.n_iter_ = np.array([result.history.round[-1] for result in self.results_])
        return self

    def decision_function(self, X: Any) -> Floats:
        """The scores: shape (rows,) for two classes, and otherwise (rows, classes)."""
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False)
        scores = X @ self.coef_.T + self.intercept_
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def predict(self, X: Any) -> NDArray[Any]:
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(1)]

    @available_if(lambda self: link_of(self.loss) is LOGIT)  # type: ignore[untyped-decorator]
    def predict_proba(self, X: Any) -> Floats:
        """The probability of each class. Those of more than two are scaled to sum to 1."""
        scores = self.decision_function(X)
        if scores.ndim == 1:
            scores = np.column_stack([-scores, scores])
        logarithms = -np.logaddexp(0, -scores)
        shares = np.exp(logarithms - logarithms.max(axis=1, keepdims=True))
        return shares / shares.sum(axis=1, keepdims=True)

    def _fit_one(self, X: Any, is_positive: NDArray[np.bool_]) -> Result:
        settings = self.get_params()
        settings |= settings.pop("options") or {}
        if settings["clients"] is None:
            settings["clients"] = min(_CLIENTS, X.shape[0])
        if get_active_backend()[0].nesting_level:  # A worker takes fits in an order of its own.
            settings["comm"] = ALONE
        try:
            result = fit(X, is_positive, **{"log_every": 0, **settings})
        except InputError as error:
            raise ValueError(str(error)) from None
        if result.status != "converged" or result.advice:
            ending = f"{self.method} ended as {result.status} at round {result.history.round[-1]:,}"
            warnings.warn(
                f"{ending}. {result.advice}" if result.advice else ending,
                ConvergenceWarning,
                stacklevel=3,
            )
        return result

    @property
    def _comm(self) -> object:
        return self.options.get("comm") if isinstance(self.options, dict) else None

    def _with_comm(self, comm: object) -> Self:
        twin = copy.copy(self)
        twin.options = {**(self.options or {}), "comm": comm}
        return twin

    def __sklearn_clone__(self) -> Self:
        if self._comm is None:
            return super().__sklearn_clone__()
        return self._with_comm(None).__sklearn_clone__()._with_comm(self._comm)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__.update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        memo[id(self._comm)] = self._comm
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__dict__.update(copy.deepcopy(vars(self), memo))
        return twin

    def __getstate__(self) -> object:
        if self._comm is None:
            return super().__getstate__()
        return vars(self._with_comm(portable(self._comm)))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
