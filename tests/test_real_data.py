"""Public data sets, from the command line, against scikit-learn."""

import numpy as np
import pandas as pd
import pytest
from sklearn import datasets

from .launching import assert_refused, cli, commands, succeed, summary
from .problems import relative
from .test_optimum import sklearn_optimum

pytestmark = [pytest.mark.mpi, pytest.mark.slow]


def fit_all(folder, ranks, cases):
    folders = [folder / str(index) for index in range(len(cases))]
    runs = [["run", *case, "--out", out] for case, out in zip(cases, folders, strict=True)]
    for outcome in commands(ranks, *runs):
        succeed(outcome)
    return folders


def error_of(folder, A, y):
    about, model = summary(folder), np.load(folder / "model.npz")
    settings = about["parameters"]
    A = A.toarray() if hasattr(A, "toarray") and A.shape[1] < 200 else A
    wanted = sklearn_optimum(
        A, y, about["data"]["classes"], settings["l2"], 0, settings["intercept"]
    )
    assert about["status"] == "converged"
    return relative(model["coef"], wanted[:, : A.shape[1]])


def total_bytes(about):
    return sum(about["bytes"].values()) - about["bytes"]["load"]


def test_bundled_sets(tmp_path):
    names = ("breast-cancer", "digits", "diabetes")
    folders = fit_all(tmp_path, 10, [["--data", name] for name in names])
    for name, folder in zip(names, folders, strict=True):
        A, y = getattr(datasets, f"load_{name.replace('-', '_')}")(return_X_y=True)
        assert error_of(folder, A, y) < 1e-5, name
    assert summary(folders[0])["rounds"] <= 160


def test_ijcnn1(tmp_path, real):
    A, y = datasets.load_svmlight_file(real("ijcnn1.bz2"))
    cases = [
        ["--partition", "sorted", "--no-intercept"],
        ["--test-data", real("ijcnn1.t.bz2")],
        ["--compress", "quantize:4"],
        ["--batch-size", 16, "--variance-reduction"],
    ]
    folders = fit_all(tmp_path, 10, [["--data", "ijcnn1", "--l2", 1e-4, *case] for case in cases])
    assert max(error_of(folder, A, y) for folder in folders) < 1e-5
    skewed, default, compressed, batches = map(summary, folders)
    assert skewed["rounds"] <= 180 and skewed["bytes"]["gossip"] == 3520 * skewed["rounds"]
    assert default["rounds"] <= 75 and total_bytes(compressed) <= 105_000
    assert default["scores"]["test"]["rows"] == 91_701
    assert 5 * compressed["bytes"]["gossip"] <= default["bytes"]["gossip"]
    few, many = (sum(rank["row_gradients"] for rank in run["ranks"]) for run in (batches, default))
    assert 2 * few <= many


def test_reuters_stays_sparse_and_compresses(tmp_path, real):
    path = real("reuters.trn.bz2")
    common = ["--data", path, "--l2", 1e-4]
    further = ["--compress", "quantize:4"], ["--topology", "allreduce"], ["--algorithm", "lbfgs"]
    folders = fit_all(tmp_path, 10, [common, *([*common, *more] for more in further)])
    assert max(error_of(folder, *datasets.load_svmlight_file(path)) for folder in folders) < 1e-5
    plain, compressed, averaged, lbfgs = map(summary, folders)
    assert plain["rounds"] <= 150 and lbfgs["rounds"] <= 30
    assert total_bytes(compressed) <= 24e6 and total_bytes(averaged) <= 73e6
    assert plain["data"]["sparse"] and 6 * compressed["bytes"]["gossip"] <= plain["bytes"]["gossip"]


def test_other_sets_need_no_tuning(tmp_path, real):
    sets = {
        name: ([], *datasets.load_svmlight_file(real(name)))
        for name in ("a1a", "a9a", "heart_scale", "housing_scale", "mushrooms", "pendigits")
    }
    sets["housing_scale"][0].extend(["--loss", "squared"])
    bank, wdbc = pd.read_csv(real("bank.csv"), sep=";"), pd.read_csv(real("wdbc.data"), header=None)
    encoded = [pd.get_dummies(bank[[name]]) for name in bank.columns[:-1]]
    sets["bank.csv"] = [], pd.concat(encoded, axis=1).to_numpy(float), bank["y"]
    sets["wdbc.data"] = ["--label", 1, "--drop", 0], wdbc.iloc[:, 2:].to_numpy(), wdbc[1]
    cases = [(name, partition) for name in sets for partition in ("iid", "sorted")]
    words = [
        ["--data", real(name), "--partition", partition, *sets[name][0]]
        for name, partition in cases
    ]
    for case, folder in zip(cases, fit_all(tmp_path, 10, words), strict=True):
        assert error_of(folder, *sets[case[0]][1:]) < 1e-5, case


def test_news20_on_a_fixed_budget(tmp_path, real):
    path = real("news20.bz2")
    (folder,) = fit_all(tmp_path, 2, [["--data", path, "--iterations", 40, "--tol", 0]])
    (A, y), model = datasets.load_svmlight_file(path), np.load(folder / "model.npz")
    scores = A @ model["coef"].T + model["intercept"]
    own = scores[np.arange(len(y)), np.searchsorted(model["classes"], y)]
    objective = (np.logaddexp.reduce(scores, axis=1) - own).mean() + (model["coef"] ** 2).sum() / (
        2 * len(y)
    )
    assert summary(folder)["objective"] == pytest.approx(objective) and objective < 0.95 * np.log(
        20
    )


def test_half_of_news20_against_the_rest(tmp_path, real):
    A, y = datasets.load_svmlight_file(real("news20.bz2"))
    arrays = {name: getattr(A, name) for name in ("data", "indices", "indptr", "shape")}
    np.savez(tmp_path / "halves.npz", y=y <= 10, **arrays)
    about = summary(*fit_all(tmp_path, 4, [["--data", tmp_path / "halves.npz"]]))
    assert about["status"] == "converged" and about["rounds"] <= 400
    assert about["objective"] == pytest.approx(0.04272807, abs=1e-8)


def test_real_networks(tmp_path, real):
    cases = [
        ["--data", real("heart_scale"), "--topology", real(f"Abilene.{kind}")]
        for kind in ("gml", "graphml")
    ]
    first, second = fit_all(tmp_path, 11, cases)
    assert error_of(first, *datasets.load_svmlight_file(real("heart_scale"))) < 1e-5
    assert summary(first)["network"]["edges"] == 14
    assert (first / "model.npz").read_bytes() == (second / "model.npz").read_bytes()
    refused = cli("run", "-n", 2, "--topology", real("CA-GrQc.txt"), cwd=tmp_path)
    assert_refused(refused, "disconnected", "355 components")
