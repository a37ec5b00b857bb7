"""The PyTorch wrapper, on real ranks."""

import copy
import io
import re
import sys

import numpy as np
import pytest

from mpiproxskip import InputError
from mpiproxskip.network.topologies import build_graph

from . import matrix_form
from .launching import ROOT, execute, on_ranks, succeed
from .problems import node_gradients, skewed_shards
from .pytorch import torch
from .test_python import example

# isort: split
from torch import nn
from torch.nn.utils import parameters_to_vector
from torch.optim import SGD, Adam, AdamW, lr_scheduler

from mpiproxskip.torch import Decentralized, shard_indices

N, P = 4, 0.25
SAMPLE = ROOT / "tests" / "formats" / "torch-1"
SHARDS = skewed_shards(N)
WEIGHT = N / sum(len(y) for _, y in SHARDS)


def vector(model):
    return parameters_to_vector(model.parameters()).detach().double().numpy()


class Logistic:
    """The problem of ``node_gradients``, with the penalty as weight decay on one group."""

    def __init__(self, rank, kind=SGD, dtype=torch.float64, sign=1, wrap=None, **settings):
        self.A, self.y = (torch.tensor(part).to(dtype) for part in SHARDS[rank])
        self.model, self.sign = nn.Linear(5, 1).to(dtype), sign
        for parameter in self.model.parameters():
            nn.init.constant_(parameter, rank)  # only rank 0's count
        groups = [{"params": [self.model.weight]}, {"params": [self.model.bias]}]
        groups[0]["weight_decay"] = 0.1 * (kind is SGD)
        self.penalty = 0.05 * (kind is not SGD)
        inner = kind(groups, **{"lr": 0.2, "weight_decay": 0} | settings)
        self.optimizer = Decentralized(self.model, inner, **{"comm_prob": P} | (wrap or {}))

    def loss(self, share=1.0):
        scores = self.model(self.A)[:, 0]
        loss = WEIGHT * (nn.functional.softplus(scores) - self.y * scores).sum()
        loss = loss + self.penalty * self.model.weight.square().sum()
        (share * self.sign * loss).backward()
        return loss

    def train(self, steps, scheduler=None, way="plain"):
        """Returns the coins."""
        rounds = [self.optimizer.rounds]
        for _ in range(steps):
            self.optimizer.zero_grad(set_to_none=way != "accumulate")
            if way == "closure":
                assert self.optimizer.step(self.loss) > 0
            elif way == "scaler":
                scaler = torch.amp.GradScaler("cpu")
                self.loss(scaler.scale(torch.ones(())))
                scaler.step(self.optimizer)
            else:
                for share in (0.25, 0.75) if way == "accumulate" else (1,):
                    self.loss(share)
                if way == "clip":
                    nn.utils.clip_grad_value_(self.model.parameters(), 0.05)
                self.optimizer.step()
            rounds.append(self.optimizer.rounds)
            if scheduler:
                scheduler.step()
        return np.diff(rounds)

    def mean(self):
        with self.optimizer.averaged():
            return vector(self.model)


EXACT = {
    **{way: ({}, way) for way in ("plain", "closure", "accumulate", "clip")},
    "star": ({"topology": "star", "chi": 2.0, "seed": 4}, "plain"),
    "allreduce": ({"topology": "allreduce", "chi": 0.5}, "plain"),
    "one-peer": ({"topology": "one-peer"}, "plain"),
    "local": ({"algorithm": "local-dsgd"}, "plain"),
}
CONVERGING = {
    "momentum": ({"lr": 0.03, "momentum": 0.9}, 1e-6),
    "nesterov": ({"lr": 0.03, "momentum": 0.9, "nesterov": True}, 1e-6),
    "maximize": ({"maximize": True, "sign": -1}, 1e-6),
    "adam": ({"kind": Adam, "lr": 0.02}, 1e-3),
    "adamw": ({"kind": AdamW, "lr": 0.02, "amsgrad": True}, 1e-3),
    "adam, upwards": ({"kind": Adam, "lr": 0.02, "maximize": True, "sign": -1}, 1e-3),
    "adam, by closure": ({"kind": Adam, "lr": 0.02}, 1e-3),
    "fused and scaled": ({"fused": True, "dtype": torch.float32}, 1e-4),
    "a round in each step": ({"lr": 0.03, "momentum": 0.9, "wrap": {"comm_prob": 1}}, 1e-6),
    "float32": ({"dtype": torch.float32}, 1e-4),
    "bfloat16": ({"dtype": torch.bfloat16}, 3e-2),
    "4 bits": ({"wrap": {"compress": "quantize:4"}}, 1e-6),
}


def exact_runs(rank):
    for name, (wrap, way) in EXACT.items():
        run = Logistic(rank, wrap=wrap)
        coins = run.train(60, way=way)
        sent, own, mean = run.optimizer.bytes, vector(run.model), run.mean()
        assert (vector(run.model) == own).all()
        yield name, (own, mean, coins, sent)


def converging_runs(rank):
    for name, (settings, _) in CONVERGING.items():
        run = Logistic(rank, **settings)
        run.train(
            1000, way={"scaled": "scaler", "closure": "closure"}.get(name.split()[-1], "plain")
        )
        yield name, run.mean()
    # Down to a rate of nearly and then exactly zero, and up again.
    run = Logistic(rank)
    rates = [1] * 20 + [1e-9] * 20 + [0] * 20 + [1] * 900
    scheduler = lr_scheduler.LambdaLR(run.optimizer, lambda step: rates[min(step, 959)])
    run.train(70, scheduler)
    yield "after zero", vector(run.model)
    run.train(890, scheduler)
    yield "through zero", run.mean()
    # Each rank has its own number of batches and, for a while, its own rate.
    run = Logistic(rank, lr=0.1 + 0.03 * rank)
    for _ in range(3):
        run.train(20 * rank)
        run.optimizer.join()
    yield "uneven rounds", run.optimizer.rounds
    for settings in run.optimizer.param_groups:
        settings["lr"] = 0.2
    run.train(1000)
    yield "uneven", run.mean()


class Awkward(nn.Module):
    def __init__(self, rank):
        super().__init__()
        self.rank, self.first, self.norm = rank, nn.Linear(5, 4), nn.BatchNorm1d(4)
        self.frozen, self.unused = nn.Linear(4, 4).requires_grad_(False), nn.Linear(2, 2)
        self.only_on_one, self.table = nn.Linear(4, 4), nn.Parameter(torch.tensor(1.0))
        self.register_buffer("mask", torch.tensor([0, -torch.inf]))

    def forward(self, x):
        x = self.frozen(self.norm(self.first(x))) * self.table
        return self.only_on_one(x) if self.rank == 1 else x


def awkward(rank, kind, compress, seed):
    torch.manual_seed(seed + rank)
    model = Awkward(rank)
    optimizer = kind(model.parameters(), lr=0.01, weight_decay=0.1)
    optimizer = Decentralized(model, optimizer, 0.5, compress=compress)
    scheduler = lr_scheduler.CosineAnnealingWarmRestarts(optimizer, 20)

    def train(first, stop):
        for step in range(first, stop):
            model.frozen.bias.requires_grad_(step >= 10)
            optimizer.zero_grad()
            (model(torch.tensor(SHARDS[rank][0]).float()) - rank).square().mean().backward()
            optimizer.step()
            scheduler.step()

    return (model, optimizer, scheduler), train


def awkward_runs(group):
    for kind, compress in ((SGD, "none"), (AdamW, "quantize:4")):
        (model, optimizer, _), train = (parts, _) = awkward(group.rank, kind, compress, 0)
        start, file = copy.deepcopy(model.state_dict()), io.BytesIO()
        train(0, 25)
        torch.save([part.state_dict() for part in parts], file)
        train(25, 60)
        again, go_on = awkward(group.rank, kind, compress, 7)
        saved = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
        with pytest.raises(InputError, match="and is loaded with 2"):
            Decentralized(
                again[0], again[1].optimizer, 0.5, compress=compress, chi=2
            ).load_state_dict(saved[1])
        for part, state in zip(again, saved, strict=True):
            part.load_state_dict(state)
        go_on(25, 60)
        assert again[1].bytes == optimizer.bytes and again[1].rounds == optimizer.rounds
        states = [start, *(copy.deepcopy(each.state_dict()) for each in (model, again[0]))]
        with optimizer.averaged():
            states.append(copy.deepcopy(model.state_dict()))
        yield kind, [{name: t.numpy() for name, t in state.items()} for state in states]


def refusals(rank):
    def wrap(model, kind=SGD, **more):
        with pytest.raises(InputError) as caught:
            Decentralized(model, kind(model.parameters(), lr=0.1), **{"comm_prob": 0.1} | more)
        return str(caught.value)

    plain = nn.Linear(2, 2)
    return {
        "rank 2 has weight of shape (3, 2)": wrap(nn.Linear(2, 2 + (rank == 2))),
        "rank 1 has nothing more, where rank 0 has bias": wrap(nn.Linear(2, 2, bias=rank != 1)),
        "torch.float64": wrap(nn.Linear(2, 2, dtype=torch.float64 if rank else None)),
        "rank 3 has the optimizer Adam": wrap(plain, Adam if rank == 3 else SGD),
        "at most 0.99": wrap(plain, outer_momentum=1),
        "Run the model once": wrap(nn.LazyLinear(2)),
        "chi is 2.0 on rank 1": wrap(plain, chi=1 + rank),
        "must be a number above 0": wrap(plain, comm_prob=rank),
        "is unstable": wrap(plain, chi=0.1),
        "works with proxskip on a graph": wrap(plain, compress="float32", topology="allreduce"),
    }


def from_a_sample(rank):
    run = Logistic(rank, Adam, wrap={"compress": "quantize:4"}, lr=0.01)
    run.optimizer.load_state_dict(torch.load(SAMPLE / f"state-{rank}.pt", weights_only=True))
    run.train(30)
    yield "sample", run.mean()
    run = Logistic(rank, wrap={"compress": "quantize:4", "topology": "one-peer"})
    run.optimizer.load_state_dict(torch.load(SAMPLE / f"sgd-{rank}.pt", weights_only=True))
    run.train(30)
    yield "SGD sample", run.mean()


def run_all(group):
    labels, rank = np.arange(103) % 5, group.rank
    partitions = ("iid", "contiguous", "sorted", "dirichlet:0.1")
    found = dict([*exact_runs(rank), *converging_runs(rank), *awkward_runs(group)])
    found |= from_a_sample(rank)
    return found | {how: shard_indices(labels, how) for how in partitions} | {"no": refusals(rank)}


@pytest.fixture(scope="module")
def ranks():
    return on_ranks(N, run_all)


@pytest.mark.mpi
@pytest.mark.parametrize("name", EXACT)
def test_plain_sgd_matches_the_matrix_form(ranks, name):
    (wrap, way), (_, mean, coins, sent) = EXACT[name], ranks[-1][name]
    topology, penalty = wrap.get("topology", "ring"), 0.1 * (np.arange(6) < 5)
    if topology == "one-peer":
        pairs = build_graph(topology, N).partners
        W, messages = [(np.eye(N) + np.eye(N)[partner]) / 2 for partner in pairs] * 30, N
    else:
        adjacent = matrix_form.neighbours(topology, N)
        W, messages = matrix_form.mixing(adjacent), sum(map(len, adjacent))
        messages = 2 * (N - 1) if topology == "allreduce" else messages
    most, unpenalised = 0.05 if way == "clip" else np.inf, node_gradients(SHARDS, 0)
    wanted = matrix_form.iterate(
        wrap.get("algorithm", "proxskip"),
        W,
        lambda X: np.clip(unpenalised(X), -most, most) + penalty * X,
        np.zeros((N, 6)),
        0.2,
        coins,
        P,
        wrap.get("chi", 1),
        up=0.5 if topology == "one-peer" else 1,
    )
    assert np.abs([rank[name][0] for rank in ranks] - wanted).max() < 1e-10 < coins.sum() - 5
    assert np.abs(mean - wanted.mean(axis=0)).max() < 1e-10
    assert sent["gossip"] == coins.sum() * messages * 8 * 6 and sent == ranks[0][name][3]


@pytest.mark.mpi
@pytest.mark.parametrize("name", [*CONVERGING, "through zero", "uneven"])
def test_skewed_shards_reach_the_pooled_optimum(ranks, name):
    optimum, gradients = np.zeros(6), node_gradients(SHARDS, 0.1)
    for _ in range(2000):
        optimum -= 0.5 * gradients([optimum] * N).mean(axis=0)
    assert np.abs(ranks[0][name] - optimum).max() < CONVERGING.get(name, (0, 1e-6))[1]


@pytest.mark.mpi
def test_a_rate_of_zero_gives_no_kick_and_short_ranks_take_every_round(ranks):
    assert np.abs([rank["after zero"] for rank in ranks]).max() < 1
    assert len({rank["uneven rounds"] for rank in ranks}) == 1 and ranks[0]["uneven rounds"] > 30


@pytest.mark.mpi
@pytest.mark.parametrize("kind", [SGD, AdamW])
def test_frozen_and_unused_parameters_buffers_and_resuming(ranks, kind):
    for name in ranks[0][kind][0]:
        start, end, resumed, mean = np.swapaxes([[s[name] for s in r[kind]] for r in ranks], 0, 1)
        assert (start == start[0]).all() and (resumed == end).all(), name
        assert np.allclose(mean, end.mean(axis=0), atol=1e-6), name
        still = name.startswith(("unused", "frozen.weight", "mask"))
        assert [(own == start[0]).all() for own in end] == [still] * N, name
    first = [r[kind][1]["first.weight"] for r in ranks]
    alone = [A.mean(axis=0) @ weight.T for (A, _), weight in zip(SHARDS, first, strict=True)]
    shared = [rank[kind][1]["norm.running_mean"] for rank in ranks]
    assert np.std(shared, axis=0).sum() < 0.6 * np.std(alone, axis=0).sum()


@pytest.mark.mpi
def test_a_state_of_format_1_goes_on_as_it_did_then(ranks):
    """Under Adam only nearly, since its correction is converted."""
    assert ranks[0]["sample"] == pytest.approx(np.loadtxt(SAMPLE / "ending.txt"), abs=0.05)
    assert ranks[0]["SGD sample"] == pytest.approx(np.loadtxt(SAMPLE / "sgd-ending.txt"), rel=1e-9)


@pytest.mark.mpi
def test_refusals_name_the_difference_on_every_rank(ranks):
    for words, message in ranks[0]["no"].items():
        assert words in message and all(rank["no"][words] == message for rank in ranks)


@pytest.mark.mpi
def test_indices_are_dealt_out_once_each(ranks):
    labels = np.arange(103) % 5
    for how in ("iid", "contiguous", "sorted", "dirichlet:0.1"):
        assert sorted(np.concatenate([rank[how] for rank in ranks])) == list(range(103))
    for rank, rows in zip(ranks, np.array_split(np.argsort(labels, kind="stable"), N), strict=True):
        assert set(rank["sorted"]) == set(rows) and len(rank["iid"]) == len(rows)


def test_in_a_plain_process_it_is_the_users_optimizer():
    code = """
import copy, sys, torch
from mpiproxskip.torch import Decentralized
ends = []
for wraps in (False, True):
    torch.manual_seed(0)
    model, x = torch.nn.Linear(3, 2), torch.randn(9, 3)
    optimizer = torch.optim.RMSprop(model.parameters(), lr=0.1)
    optimizer = Decentralized(model, optimizer, comm_prob=1) if wraps else optimizer
    model, optimizer = copy.deepcopy((model, optimizer))
    for _ in range(5):
        optimizer.zero_grad()
        optimizer.step(lambda: (loss := model(x).square().mean(), loss.backward())[0])
    ends.append(repr((model.state_dict(), optimizer.state_dict()["state"])))
with optimizer.averaged():
    assert ends[0] == ends[1] and not optimizer.rounds and "mpi4py.MPI" not in sys.modules
"""
    succeed(execute([sys.executable, "-W", "error", "-c", code]))


LOOP = """
import torch
from mpi4py import MPI
from mpiproxskip.torch import Decentralized
torch.set_num_threads(1)
rank = MPI.COMM_WORLD.rank
def main():
    models = [torch.nn.Linear(2, 1) for _ in "ab"]
    models[1].bias.requires_grad_(False)
    optimizers = [Decentralized(m, torch.optim.Adam(m.parameters()), 0.5) for m in models]
    for step in range({steps}):
        for model, optimizer in zip(models, optimizers):
            model(torch.ones(2)).backward()
            optimizer.step()
        {during}
    {after}
main()
"""


@pytest.mark.mpi
@pytest.mark.slow
@pytest.mark.parametrize(
    ("steps", "during", "after", "message"),
    [
        ("10**9", "1 / (step + rank - 102 or rank - 2)", "", "rank 2 failed: ZeroDivisionError"),
        ("1 + 50 * rank", "", "MPI.COMM_WORLD.Barrier()", None),
        ("30", "model.bias.requires_grad_(rank == 1)", "", "rank 1 has begun to train further"),
        ("30", "", "rank or optimizer.averaged().__enter__()", "rank 0 is in averaged()"),
    ],
)
def test_nothing_hangs(steps, during, after, message):
    code = LOOP.format(steps=steps, during=during, after=after)
    outcome = execute([sys.executable, "-c", code], 3, timeout=90)
    assert (outcome.status == 0) == (message is None), outcome
    assert message is None or outcome.err.count(message) == 1, outcome.err


def test_nothing_else_imports_pytorch():
    code = "import sys, mpiproxskip.cli.main, mpiproxskip.workflows.training"
    code += "; from mpiproxskip import *; print('torch' in sys.modules)"
    assert succeed(execute([sys.executable, "-c", code])).out == "False\n"


@pytest.mark.mpi
@pytest.mark.slow
def test_the_example():
    losses = dict(re.findall(r"(\S+): +loss (\S+),", example("pytorch_digits.py")))
    assert float(losses["proxskip"]) < 0.2 * float(losses["local-dsgd"])
