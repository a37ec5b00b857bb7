"""Scorers over the rows of all ranks, so that scikit-learn's searches choose alike on each."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn import metrics

from .arrays import Array
from .errors import InputError, require
from .parallel.failure import guarded
from .parallel.group import Group
from .parallel.runtime import Communicator, default_comm
from .problems.weighting import checked_weights
from .report import scores


def _of_confusions(
    metric: Callable[..., float], group: Group, y: Array, found: Array, weights: Array
) -> float:
    """Each pair of a true and a predicted class stands as one row, weighted by its count."""
    classes = found.shape[1]
    pairs = (y + 1) * classes + found.argmax(axis=1)  # a label that the model lacks is −1
    counts = group.sum(np.bincount(pairs, weights, (classes + 1) * classes).astype(float))
    true, predicted = np.divmod(np.flatnonzero(counts), classes)
    return group.agree(metric(true - 1, predicted, sample_weight=counts[counts > 0]))[0]


def _log_loss(group: Group, y: Array, chances: Array, weights: Array) -> float:
    own = np.where(y < 0, 0, chances[np.arange(len(y)), y])
    return scores.pooled_means(group, weights, np.log(np.maximum(own, np.finfo(float).eps)))[0]


def _auc(group: Group, y: Array, chances: Array, weights: Array) -> float:
    with np.errstate(divide="ignore"):
        return scores.auc(group, np.log(chances[:, 1]) - np.log(chances[:, 0]), y, weights)


def _regression(
    name: str, sign: int, power: int, group: Group, y: Array, found: Array, weights: Array
) -> float:
    return float(sign * scores.regression_scores(group, found, y, weights)[name] ** power)


_OF_CLASSES: dict[str, Callable[[Group, Array, Array, Array], float]] = {
    "accuracy": partial(_of_confusions, metrics.accuracy_score),
    "balanced_accuracy": partial(_of_confusions, metrics.balanced_accuracy_score),
    "f1": partial(_of_confusions, metrics.f1_score),
    "f1_macro": partial(_of_confusions, partial(metrics.f1_score, average="macro")),
    "precision": partial(_of_confusions, metrics.precision_score),
    "recall": partial(_of_confusions, metrics.recall_score),
    "neg_log_loss": _log_loss,
    "roc_auc": _auc,
}
_OF_NUMBERS: dict[str, Callable[[Group, Array, Array, Array], float]] = {
    "r2": partial(_regression, "r2", 1, 1),
    "neg_mean_squared_error": partial(_regression, "rmse", -1, 2),
    "neg_root_mean_squared_error": partial(_regression, "rmse", -1, 1),
    "neg_mean_absolute_error": lambda g, y, found, w: -scores.pooled_means(g, w, abs(found - y))[0],
    "neg_mean_poisson_deviance": lambda g, y, found, w: -scores.deviance(g, found, y, w),
}


@dataclass(frozen=True)
class _Scorer:
    name: str
    comm: "Communicator | None"

    def __call__(self, estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
        with guarded(default_comm() if self.comm is None else self.comm) as group:
            group.check_same({"the scorer": self.name})
            with group.together():
                try:
                    rows = self._rows(estimator, X, np.ravel(y), sample_weight)
                except (ValueError, TypeError, AttributeError) as error:
                    raise InputError(f"{self.name} failed on rank {group.rank}: {error}") from None
            return (_OF_CLASSES | _OF_NUMBERS)[self.name](group, *rows)

    def _rows(self, estimator: Any, X: Any, y: Array, weights: Any) -> tuple[Array, Array, Array]:
        weights = checked_weights(1 if weights is None else weights, len(y))
        if self.name in _OF_NUMBERS:
            return y.astype(float), estimator.predict(X) if len(y) else np.empty(0), weights
        places = {label: place for place, label in enumerate(estimator.classes_.tolist())}
        binary = len(places) == 2 or self.name not in ("f1", "precision", "recall", "roc_auc")
        require(binary, "it is for two classes. Use neg_log_loss or f1_macro.")
        chances = estimator.predict_proba(X) if len(y) else np.empty((0, len(places)))
        return np.array([places.get(label, -1) for label in y.tolist()], np.intp), chances, weights

    def _accept_sample_weight(self) -> bool:
        """scikit-learn's searches ask each of several scorers."""
        return True


def pooled_scorer(name: str, *, comm: "Communicator | None" = None) -> Callable[..., float]:
    """The scikit-learn scorer of that name, over the rows of all ranks. Calling it is collective.

    Of two classes, the second is the positive one.
    """
    known = [*_OF_CLASSES, *_OF_NUMBERS]
    require(name in known, f"there is no pooled scorer {name!r}. Use one of {', '.join(known)}.")
    return _Scorer(name, comm)
