"""scikit-learn estimators. Under MPI ``fit`` is collective, and takes this rank's rows."""

import warnings
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy import sparse
from scipy.special import expit, softmax
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from .algorithms import topology_for
from .arrays import Array, Matrix
from .data.shard import Column, Schema, Shard
from .errors import InputError, RunError, require
from .network.network import Network
from .options import MethodOptions, ModelOptions, StopOptions
from .parallel.failure import guarded
from .parallel.group import Group
from .parallel.runtime import default_comm
from .problems.linear import LinearProblem
from .solver.assembly import build_solver

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


class _LinearModel(BaseEstimator):  # type: ignore[misc]
    _loss: str

    def __init__(
        self,
        l2: float | None = None,
        *,
        l1: float = 0.0,
        fit_intercept: bool = True,
        standardize: bool = False,
        topology: str = "ring",
        algorithm: str = "proxskip",
        comm_prob: float | None = None,
        step_size: float | None = None,
        batch_size: int | None = None,
        variance_reduction: bool = False,
        precondition: str = "auto",
        compress: str = "none",
        accelerate: str = "auto",
        max_iter: int | None = None,
        tol: float = 1e-6,
        random_state: int | None = 0,
    ) -> None:
        self.l2 = l2
        self.l1 = l1
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.topology = topology
        self.algorithm = algorithm
        self.comm_prob = comm_prob
        self.step_size = step_size
        self.batch_size = batch_size
        self.variance_reduction = variance_reduction
        self.precondition = precondition
        self.compress = compress
        self.accelerate = accelerate
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def fit(self, X: Any, y: Any, comm: "Intracomm | None" = None) -> Self:
        """Fit to the rows of all ranks in ``comm``: by default the world, or this process alone."""
        with guarded(default_comm() if comm is None else comm) as group:
            values = self.get_params() | {
                "loss": self._loss,
                "intercept": self.fit_intercept,
                "iterations": self.max_iter,
                "seed": group.broadcast(self._seed()),
            }
            group.check_same(self.get_params() | {"random_state": None})
            model = ModelOptions.pick(values)
            method, stop = MethodOptions.pick(values), StopOptions.pick(values)
            problem = LinearProblem(group, self._shard(group, X, y), model)
            with Network(
                group, topology_for(method.algorithm, str(self.topology)), method.seed
            ) as network:
                result = build_solver(group, network, problem, method, stop).solve()
        if result.status == "diverged":
            raise RunError(result.message)
        if result.status != "converged" and self.tol:
            warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
        self.result_, self.n_iter_ = result, result.iterations
        self._keep(problem.coefficients(result.x).copy(), problem.intercepts(result.x).sum(axis=1))
        return self

    def _seed(self) -> int:
        if isinstance(self.random_state, np.random.RandomState):
            return int(self.random_state.randint(2**31))
        return np.random.randint(2**31) if self.random_state is None else self.random_state

    def _shard(self, group: Group, X: Any, y: Any) -> Shard:
        with group.together():
            try:
                X, y = self._validate(X, y, may_be_empty=group.size > 1)
            except (ValueError, TypeError) as error:
                if group.size == 1:
                    raise
                raise InputError(f"on rank {group.rank}: {error}") from None
        names = list(getattr(self, "feature_names_in_", []))
        group.check_same({"the number of features": X.shape[1], "the order of the columns": names})
        total_rows = int(group.sum(len(y)))
        require(total_rows, "no rank has any rows. Give at least one of them some.")
        if sparse.issparse(X):
            X = sparse.csr_array(X, copy=True)
            X.sum_duplicates()
        elif not X.flags.writeable:
            X = X.copy()  # read-only arrays would need kernels of their own
        schema = Schema(X.shape[1], columns=tuple(Column(name, ()) for name in names))
        return Shard(X, *self._targets(group, y), total_rows, schema)

    def _validate(self, X: Any, y: Any, may_be_empty: bool) -> tuple[Matrix, Array]:
        numeric = self._loss == "squared"
        checks = {"accept_sparse": "csr", "dtype": np.float64, "order": "C", "y_numeric": numeric}
        if may_be_empty and y is not None and not len(y):
            checks.pop("y_numeric")
            X = validate_data(self, X, **checks, ensure_min_samples=0)
            require(not X.shape[0], f"X has {X.shape[0]} rows, but y has none.")
            return X, np.empty(0)
        X, y = validate_data(self, X, y, **checks)
        if not numeric:
            check_classification_targets(y)
        return X, y

    def _targets(self, group: Group, y: Array) -> tuple[Array, Array | None]:
        return y.astype(float), None

    def _keep(self, coefficients: Array, intercepts: Array) -> None:
        self.coef_: Array = coefficients
        self.intercept_: Any = intercepts

    def _scores(self, X: Any) -> Array:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", reset=False)
        return X @ self.coef_.T + self.intercept_


class ProxSkipClassifier(ClassifierMixin, _LinearModel):  # type: ignore[misc]
    """Logistic regression; softmax for more than two classes.

    Minimizes the mean loss over all ranks' m rows + l2/2 ‖w‖² + l1 ‖w‖₁. The default l2 of 1/m is
    ``LogisticRegression(C=1)``. The other parameters are the options of ``mpiproxskip run``.
    Fitting sets ``coef_``, ``intercept_``, ``classes_``, ``n_iter_`` and ``result_``.
    """

    _loss = "logistic"

    def _targets(self, group: Group, y: Array) -> tuple[Array, Array | None]:
        self.classes_ = group.merge(np.unique(y), _classes_of)
        require(len(self.classes_) > 1, "y holds only one class. A classifier needs two or more.")
        return np.searchsorted(self.classes_, y).astype(float) if len(y) else y, self.classes_

    def decision_function(self, X: Any) -> Array:
        scores = self._scores(X)
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def predict(self, X: Any) -> Array:
        scores = self.decision_function(X)
        return self.classes_[
            (scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)
        ]

    def predict_proba(self, X: Any) -> Array:
        scores = self.decision_function(X)
        return expit(np.column_stack([-scores, scores])) if scores.ndim == 1 else softmax(scores, 1)


def _classes_of(each: list[Array]) -> Array:
    """All ranks' labels. NumPy would make the number 0.0 into a class "0.0" beside "0"."""
    present = {rank: labels for rank, labels in enumerate(each) if len(labels)}
    kinds = {isinstance(labels[0], str | bytes): rank for rank, labels in reversed(present.items())}
    if len(kinds) > 1:
        text, numbers = (
            f"rank {kinds[k]} ({present[kinds[k]][:3].tolist()})" for k in (True, False)
        )
        raise InputError(
            f"the labels in y are text on {text} but numbers on {numbers}. Convert them to one "
            "type on every rank."
        )
    return np.unique(np.concatenate(list(present.values())))


class ProxSkipRegressor(RegressorMixin, _LinearModel):  # type: ignore[misc]
    """Ridge regression, the lasso and the elastic net.

    Minimizes half the mean squared error over all ranks' m rows + l2/2 ‖w‖² + l1 ‖w‖₁. The default
    l2 of 1/m is ``Ridge(alpha=1)``. The other parameters are the options of ``mpiproxskip run``.
    Fitting sets ``coef_``, ``intercept_``, ``n_iter_`` and ``result_``.
    """

    _loss = "squared"

    def _keep(self, coefficients: Array, intercepts: Array) -> None:
        super()._keep(coefficients[0], intercepts[0])

    def predict(self, X: Any) -> Array:
        return self._scores(X)
