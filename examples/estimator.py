"""One model from rows that stay on their ranks: mpiexec -n 4 python examples/estimator.py"""

from mpi4py import MPI
from sklearn.datasets import load_breast_cancer
from sklearn.model_selection import train_test_split

from mpiproxskip import ProxSkipClassifier

comm = MPI.COMM_WORLD
X, X_test, y, y_test = train_test_split(*load_breast_cancer(return_X_y=True), random_state=0)
own = slice(comm.rank, None, comm.size)  # in earnest, each rank would load a file of its own

# A StandardScaler would scale each rank differently; standardize=True uses all ranks' rows.
model = ProxSkipClassifier(standardize=True).fit(X[own], y[own])

if comm.rank == 0:
    print(f"accuracy {model.score(X_test, y_test):.3f} after {model.result_.rounds} rounds")
    print(f"bytes sent: {model.result_.bytes}")
