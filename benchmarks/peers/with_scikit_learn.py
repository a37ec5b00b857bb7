"""FILE SOLVER TOL fits and saves a model. FILE search ACCURACY finds the quickest such pair."""

import json
import sys
import warnings
from pathlib import Path
from time import perf_counter

import numpy as np
from sklearn.linear_model import LogisticRegression

path, solver, tol = Path(sys.argv[1]), sys.argv[2], float(sys.argv[3])
if path.suffix == ".svm":
    from sklearn.datasets import load_svmlight_file

    X, y = load_svmlight_file(path)
    X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)
else:
    import pandas as pd

    X = pd.read_csv(path, engine="pyarrow") if path.suffix == ".csv" else pd.read_parquet(path)
    y = X.pop("label")


def fit(solver: str, tol: float) -> np.ndarray:
    return LogisticRegression(solver=solver, tol=tol, max_iter=300).fit(X, y).coef_[0]


if solver == "search":
    warnings.simplefilter("ignore")
    # liblinear penalises the intercept, so its optimum is another. SAG and SAGA take far longer.
    solvers = ["newton-cholesky"] * (X.shape[1] <= 1000) + ["newton-cg", "lbfgs"]
    optimum, trials = fit(solvers[0], 1e-13), []
    for name in solvers:
        for trial in 10.0 ** -np.arange(3, 13):
            began = perf_counter()
            error = np.linalg.norm(fit(name, trial) - optimum) / np.linalg.norm(optimum)
            seconds = perf_counter() - began
            if error <= tol:
                trials.append((seconds, name, trial))
            if error <= tol or (trials and seconds > min(trials)[0]):
                break
    _, solver, tol = min(trials)
    found = {"solver": solver, "tol": tol, "optimum": optimum.tolist()}
    path.with_name("search.json").write_text(json.dumps(found))
else:
    np.save(path.with_name("theirs.npy"), fit(solver, tol))
