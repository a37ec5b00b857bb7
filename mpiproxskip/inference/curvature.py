"""The optimum to its last digits, and a root of the inverse Hessian there, from sums alone.

A Hessian squares the columns' condition, and loses twice the digits that a QR would. So where
they are nearly collinear it is summed again, over rows that its own root has made orthogonal.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ..arrays import Array
from ..errors import InputError, require
from ..parallel.group import Group
from ..problems import moments
from ..problems.linear import LinearProblem
from ..solver.stopping.advice import listed

WELL_CONDITIONED = 1e3  # a variance inflation, up to which one sum keeps 13 digits
COLLINEAR = 1e12  # a column's size over the part that the others leave unexplained
SETTLED = 1e-10  # a change in the scores that leaves even a tiny p-value as it is
MOST_PASSES = 12


class Curvature:
    """Of the log-likelihood, at ``x``, which building one moves to the optimum. Collective."""

    def __init__(self, group: Group, problem: LinearProblem, x: Array) -> None:
        self._group, self._problem, self.x = group, problem, x.copy()
        self._scale = problem.weight * problem.total_weight / group.size  # from f_i
        own = self.derivatives()[1]
        sums = group.sum(np.append(own @ problem.data, own.sum()))
        # About the mean, or a column far from zero would look like the intercept.
        self._centre, self._mass = sums[:-1] / sums[-1] * problem.options.intercept, sums[-1]
        self._root: Array | None = None  # T, with TᵀHT = I for the centred columns
        self._sizes = np.empty(0)  # of the columns, on rank 0
        last = np.inf
        for _ in range(MOST_PASSES):
            step = self._take_a_step()
            if step <= SETTLED or max(step, last) ** 2 <= SETTLED:  # then the rest is rounding
                return
            last = step
        raise InputError(
            "--inference cannot find the optimum to enough digits, as with columns that are nearly "
            "collinear or nearly tell the label. Leave some out with --drop."
        )

    def derivatives(self) -> tuple[Array, Array]:
        """The first and the second in each of this rank's rows' scores. Local."""
        scores, loss = self._problem.scores(self.x), self._problem.loss
        return self._scale * loss.evaluate(scores)[1][:, 0], self._scale * loss.curvature(scores)

    @property
    def variances(self) -> Array:
        """The inverse Hessian's diagonal. Local."""
        assert self._root is not None
        return (self._uncentred(self._root) ** 2).sum(axis=1)

    def rows(self) -> Iterator[tuple[slice, Array]]:
        """This rank's, a few at a time, in the variables in which the Hessian is I. Local."""
        problem, root = self._problem, self._root
        for span, rows in moments.centred_slabs(problem.data, self._centre, problem.width):
            yield span, rows if root is None else rows @ root

    def moves(self, pulls: Array) -> Array:
        """How far each of these gradients, in those variables, moves the optimum. Local."""
        assert self._root is not None
        return self._uncentred(self._root @ pulls.T).T

    def _uncentred(self, steps: Array) -> Array:
        features, moved = self._problem.features, steps.copy()
        moved[features:] -= self._centre @ steps[:features]
        return moved

    def _take_a_step(self) -> float:
        """Newton's. Returns how far that may have outdated the root."""
        width, (slopes, curvature) = self._problem.width, self.derivatives()
        hessian, gradient, upper = np.zeros((width, width)), np.zeros(width), np.triu_indices(width)
        for span, rows in self.rows():
            gradient += slopes[span] @ rows
            rows *= np.sqrt(curvature[span, None])
            hessian += rows.T @ rows
        answer = self._group.reduce(np.append(hessian[upper], gradient))
        hessian[upper], gradient = answer[:-width], answer[-width:].copy()

        def solve() -> bool:
            root, is_resolved = self._inverse_root(np.triu(hessian))
            answer[-width:] = (gradient @ root) * is_resolved
            root = root if self._root is None else self._root @ root
            self._check_is_not_flat(root)
            answer[:-width] = root[upper]
            return is_resolved

        is_resolved = self._group.on_root(solve)
        self._root = np.zeros_like(hessian)
        self._root[upper], pull = np.split(self._group.copy_from_root(answer), [-width])
        self.x = self._group.copy_from_root(self.x - self.moves(pull))
        moved = 0 if self._problem.loss.is_quadratic else np.sqrt((pull**2).sum() / self._mass)
        return float(moved) if is_resolved else np.inf

    def _inverse_root(self, upper: Array) -> tuple[Array, bool]:
        """A triangular one, and whether rounding has left it its digits."""
        squares, least = upper.diagonal(), np.full(len(upper), 1e-14)
        if self._root is None:
            offsets = np.append(self._centre, 0)[: len(upper)]
            sizes = np.sqrt(squares + self._mass * offsets**2)
            self._sizes = np.where(sizes > 0, sizes, 1)
            least = (self._sizes / COLLINEAR / 100) ** 2
        lengths = np.sqrt(np.maximum(squares, least))
        unit = (upper + upper.T) / lengths / lengths[:, None]
        for shift in (0, *10.0 ** np.arange(-15, 6)):
            np.fill_diagonal(unit, 1 + shift)
            with suppress(np.linalg.LinAlgError):
                root = np.linalg.inv(np.linalg.cholesky(unit, upper=True))
                break
        is_resolved = (root**2).sum(axis=1).max() <= WELL_CONDITIONED and (squares > least).all()
        return root / lengths[:, None], bool(is_resolved)

    def _check_is_not_flat(self, root: Array) -> None:
        problem, stretch = self._problem, np.linalg.norm(root, axis=1) * self._sizes
        flat = np.flatnonzero(stretch[: problem.features] > 1e-5 * stretch.max())
        names = problem.column_names(flat.tolist())
        fault = "they are collinear. Leave one" if len(names) > 1 else "it is constant. Leave it"
        require(
            stretch.max() < COLLINEAR,
            f"--inference cannot estimate {listed(names)}: {fault} out with --drop.",
        )
