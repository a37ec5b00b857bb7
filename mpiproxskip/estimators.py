"""scikit-learn estimators. Under MPI ``fit`` is collective, and takes this rank's rows."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.special import expit, softmax
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from .algorithms import wiring_for
from .arrays import Array, Matrix
from .data.shard import Column, Schema, Shard
from .data.spellings import key_of
from .errors import InputError, RunError, require
from .inference.errors import Inference, check_is_possible
from .network.network import Network
from .options import CV, MethodOptions, ModelOptions, StopOptions, check_choice
from .parallel.failure import guarded
from .parallel.group import Group
from .parallel.runtime import Communicator, default_comm
from .problems.linear import LinearProblem
from .problems.weighting import checked_weights
from .report.coefficients import Coefficients
from .solver.assembly import build_solver
from .solver.cross_validation import Search
from .solver.result import Result


@dataclass(repr=False, eq=False)
class _LinearModel(BaseEstimator):  # type: ignore[misc]
    l2: float | str | None = None
    _: KW_ONLY
    l1: float = 0.0
    fit_intercept: bool = True
    standardize: bool = False
    topology: str = "ring"
    algorithm: str = "proxskip"
    comm_prob: float | None = None
    step_size: float | None = None
    batch_size: int | None = None
    variance_reduction: bool = False
    precondition: str = "auto"
    compress: str = "none"
    accelerate: str = "auto"
    max_iter: int | None = None
    tol: float = 1e-6
    warm_start: bool = False
    random_state: int | None = 0
    errors: str | None = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def fit(
        self,
        X: Any,
        y: Any,
        comm: "Communicator | None" = None,
        sample_weight: Any = None,
        groups: Any = None,
    ) -> Self:
        """Fit to the rows of all ranks in ``comm``: by default the world, or this process alone.

        ``groups`` name each row's cluster, for ``errors="cluster"``.
        """
        with guarded(default_comm() if comm is None else comm) as group:
            group.check_same(self.get_params() | {"random_state": None})
            values = self.get_params() | self._model_options()
            values |= {"intercept": self.fit_intercept, "iterations": self.max_iter}
            values["seed"] = group.broadcast(self._seed())
            model = ModelOptions.pick(values | self._inference_options())
            method, stop = MethodOptions.pick(values), StopOptions.pick(values)
            shard = self._shard(group, X, y, sample_weight, groups)
            if model.inference:
                check_is_possible(shard)
            problem = LinearProblem(group, shard, model)
            inference = Inference(group, problem) if model.inference else None
            wiring = wiring_for(method.algorithm, str(self.topology))
            with Network(group, wiring, method.seed) as network:
                if search := Search(group, problem) if model.l2 == CV else None:
                    search.carry_out(network, method, stop)
                    problem = search.conclude()
                warm = self._last_point(group, problem) if self.warm_start else None
                result = build_solver(group, network, problem, method, stop, warm).solve()
            self.__dict__.pop("table_", None)
            if inference and inference.can_conclude(result):
                result = self._infer(group.fork("monitor"), inference, result, shard)
        result = search.added_to(result) if search else result
        if result.status == "diverged":
            raise RunError(result.message)
        if result.status != "converged" and self.tol:
            warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
        self.result_, self.n_iter_ = result, result.iterations
        self._keep(problem.coefficients(result.x).copy(), problem.intercepts(result.x).sum(axis=1))
        return self

    def _model_options(self) -> dict[str, Any]:
        raise NotImplementedError

    def _inference_options(self) -> dict[str, Any]:
        kinds = (None, "model", "robust", "cluster", "cluster:site")
        check_choice("errors", self.errors, kinds)
        require(
            not (self.errors and getattr(self, "class_weight", None)),
            "class_weight would make the standard errors wrong. Leave it out, or errors.",
        )
        errors = "cluster:groups" if self.errors == "cluster" else self.errors
        return {"inference": bool(errors), "errors": errors}

    def _infer(self, group: Group, inference: Inference, result: Result, shard: Shard) -> Result:
        lone = inference.disclosures(group, shard) if group.size > 1 else []
        result, estimates = inference.conclude(group, result)
        result.bytes["monitor"] += group.total_sent()
        for warning in inference.warnings + lone + estimates.warnings:
            warnings.warn(re.sub(r"--errors (\w+)", r"errors='\1'", warning), stacklevel=3)
        assert shard.schema
        table = Coefficients(result.x, shard.schema, shard.classes, estimates=estimates)
        columns = map(np.array, zip(*table.rows(), strict=True))
        self.table_ = dict(zip(table.header, columns, strict=True))
        return result

    def _clusters(self, rank: int, rows: int, groups: Any) -> Array | None:
        require(
            (groups is None) != (self.errors == "cluster"),
            "groups are the clusters of errors='cluster'. Give both, or neither.",
        )
        if groups is None:
            return np.full(rows, float(rank)) if self.errors == "cluster:site" else None
        given = np.asarray(groups, object)
        require(given.shape == (rows,), f"groups has the shape {given.shape}. Give it {(rows,)}.")
        names, members = np.unique(given.astype(str), return_inverse=True)
        gaps = {*names.tolist()} & {"None", "nan", "<NA>", "NaT"}
        require(not gaps, "groups has missing values. Fill them in, or leave those rows out.")
        return np.array([*map(key_of, names.tolist())])[members]

    def _last_point(self, group: Group, problem: LinearProblem) -> Array | None:
        """Rank 0's, if it has one of this shape."""
        x, coef = problem.start.copy(), np.atleast_2d(getattr(self, "coef_", []))
        if not group.agree(coef.shape == problem.coefficients(x).shape)[0]:
            return None
        if group.is_root:
            problem.coefficients(x)[:] = coef
            problem.intercepts(x)[:] = np.reshape(self.intercept_, (-1, 1))
        return group.copy_from_root(x)

    def _seed(self) -> int:
        if isinstance(self.random_state, np.random.RandomState):
            return int(self.random_state.randint(2**31))
        return np.random.randint(2**31) if self.random_state is None else self.random_state

    def _shard(self, group: Group, X: Any, y: Any, sample_weight: Any, groups: Any) -> Shard:
        with group.together():
            try:
                X, y = self._validate(X, y, may_be_empty=group.size > 1)
                weights = self._weights(y, sample_weight)
                clusters = self._clusters(group.rank, len(y), groups)
            except (ValueError, TypeError) as error:
                if group.size == 1:
                    raise
                raise InputError(f"on rank {group.rank}: {error}") from None
        names = list(getattr(self, "feature_names_in_", []))
        group.check_same({"the number of features": X.shape[1], "the order of the columns": names})
        given, weighted = group.sum([len(y), weights is not None]).tolist()
        require(given, "no rank has any rows. Give at least one of them some.")
        if weighted and weights is None:
            weights = np.ones(len(y))
        if weights is not None and not weights.all():  # they must bring no class of their own
            clusters = None if clusters is None else clusters[weights > 0]
            X, y, weights = X[weights > 0], y[weights > 0], weights[weights > 0]
        total_rows = int(group.sum(len(y))) if weighted else given
        require(total_rows, "every weight is zero. Give at least one row more.")
        if sparse.issparse(X):
            X = sparse.csr_array(X, copy=True)
            X.sum_duplicates()
        elif not X.flags.writeable:
            X = X.copy()  # read-only arrays would need kernels of their own
        schema = Schema(X.shape[1], columns=tuple(Column(name, ()) for name in names))
        targets = self._targets(group, y)
        return Shard(X, *targets, total_rows, schema, weights=weights, clusters=clusters)

    def _validate(self, X: Any, y: Any, may_be_empty: bool) -> tuple[Matrix, Array]:
        numeric = isinstance(self, RegressorMixin)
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

    def _weights(self, y: Array, sample_weight: Any) -> Array | None:
        return None if sample_weight is None else checked_weights(sample_weight, len(y))

    def _targets(self, group: Group, y: Array) -> tuple[Array, Array | None]:
        return y.astype(float), None

    def _keep(self, coefficients: Array, intercepts: Array) -> None:
        self.coef_: Array = coefficients
        self.intercept_: Any = intercepts

    def _scores(self, X: Any) -> Array:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", reset=False)
        return X @ self.coef_.T + self.intercept_


@dataclass(repr=False, eq=False, kw_only=True)
class ProxSkipClassifier(ClassifierMixin, _LinearModel):  # type: ignore[misc]
    """Logistic regression; softmax for more than two classes.

    Minimizes the mean loss over all ranks' m rows + l2/2 ‖w‖² + l1 ‖w‖₁. The default l2 of 1/m is
    ``LogisticRegression(C=1)``. The other parameters are the options of ``mpiproxskip run``.
    Fitting sets ``coef_``, ``intercept_``, ``classes_``, ``n_iter_`` and ``result_``; and with
    ``errors``, which fits without a penalty, ``table_``.
    """

    class_weight: Mapping[Any, float] | str | None = None

    def _model_options(self) -> dict[str, Any]:
        by_hand = isinstance(self.class_weight, Mapping)
        return {"loss": "logistic", "class_weight": None if by_hand else self.class_weight}

    def _weights(self, y: Array, sample_weight: Any) -> Array | None:
        weights = super()._weights(y, sample_weight)
        if not isinstance(self.class_weight, Mapping):
            return weights
        present, places = np.unique(y, return_inverse=True)
        by_class = [self.class_weight.get(label, 1) for label in present.tolist()]
        factors = checked_weights(by_class, len(present), "class_weight")[places]
        return factors if weights is None else factors * weights

    def _targets(self, group: Group, y: Array) -> tuple[Array, Array | None]:
        self.classes_ = group.merge(np.unique(y), _classes_of)
        require(len(self.classes_) > 1, "y holds only one class. A classifier needs two or more.")
        if isinstance(self.class_weight, Mapping):
            named, known = (
                {k for k, w in self.class_weight.items() if w},
                set(self.classes_.tolist()),
            )
            if named - known and known - named:
                raise InputError(
                    f"class_weight names {min(map(repr, named - known))}, which is no class. Use "
                    "the labels in y."
                )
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


@dataclass(repr=False, eq=False, kw_only=True)
class ProxSkipRegressor(RegressorMixin, _LinearModel):  # type: ignore[misc]
    """Ridge regression, the lasso and the elastic net; or with ``loss="poisson"``, counts.

    Minimizes half the mean squared error over all ranks' m rows + l2/2 ‖w‖² + l1 ‖w‖₁. The default
    l2 of 1/m is ``Ridge(alpha=1)``. The other parameters are the options of ``mpiproxskip run``.
    Fitting sets ``coef_``, ``intercept_``, ``n_iter_`` and ``result_``; and with ``errors``,
    which fits without a penalty, ``table_``.
    """

    loss: str = "squared"

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.loss == "poisson"
        return tags

    def _model_options(self) -> dict[str, Any]:
        check_choice("loss", self.loss, ("squared", "poisson"))
        return {}

    def _validate(self, X: Any, y: Any, may_be_empty: bool) -> tuple[Matrix, Array]:
        X, y = super()._validate(X, y, may_be_empty)
        if self.loss == "poisson" and (y < 0).any():
            raise InputError(
                f"y[{y.argmin()}] is a negative count. Correct it, or use loss='squared'."
            )
        return X, y

    def _keep(self, coefficients: Array, intercepts: Array) -> None:
        super()._keep(coefficients[0], intercepts[0])

    def predict(self, X: Any) -> Array:
        return np.exp(self._scores(X)) if self.loss == "poisson" else self._scores(X)
