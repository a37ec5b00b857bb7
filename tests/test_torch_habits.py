"""Ordinary PyTorch habits, each of which must train well: under mpiexec, and under torchrun."""

import copy
import gc
import io
import pickle
import sys
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from .launching import ROOT, execute, on_ranks, succeed
from .pytorch import TORCHRUN, torch

# isort: split
from torch import nn

from mpiproxskip.network.kernels.packing import packed_bytes
from mpiproxskip.torch import Decentralized, optimizer, quantizing, tensors

N, STEPS = 4, 800


class Digits:
    def __init__(self, rank):
        from sklearn.datasets import load_digits

        self.rank, (images, labels) = rank, load_digits(return_X_y=True)
        self.images, self.labels = torch.tensor(images).float() / 16, torch.tensor(labels)

    def begin(self, kind=torch.optim.SGD, wrap=None, bias=True, **settings):
        torch.manual_seed(0)
        self.model = nn.Sequential(nn.Linear(64, 32, bias), nn.ReLU(), nn.Linear(32, 10, bias))
        torch.manual_seed(self.rank)
        inner = kind(self.model.parameters(), **{"lr": 0.3} | settings)
        return Decentralized(self.model, inner, **{"comm_prob": 0.1} | (wrap or {}))

    def train(self, optimizers, steps=STEPS, steps_at=lambda step: True):
        for step in range(steps):
            rows = torch.randint(len(self.labels), (32,))
            self.model.zero_grad()
            nn.functional.cross_entropy(self.model(self.images[rows]), self.labels[rows]).backward()
            for each in optimizers if steps_at(step) else ():
                each.step()

    def score(self, *optimizers):
        for each in optimizers:
            each.join()
        with optimizers[0].averaged():
            return float((self.model(self.images).argmax(1) == self.labels).float().mean())

    def simply(self, *words, steps=STEPS, **settings):
        self.train([wrapper := self.begin(*words, **settings)], steps)
        return self.score(wrapper)


def habits(group):
    from mpi4py import MPI

    torch.set_num_threads(1)
    run, rank, optim = Digits(group.rank), group.rank, torch.optim
    found = {
        "plain": run.simply(),
        "a small site": run.simply(steps=20 if rank == 3 else 4 * STEPS // 3),
        "unequal rates": run.simply(lr=0.6 if rank == 0 else 0.006, steps=2 * STEPS),
        "RMSprop": run.simply(optim.RMSprop, lr=0.001, momentum=0.9),
        "Adafactor": run.simply(optim.Adafactor, lr=0.03),
        "Muon": run.simply(optim.Muon, bias=False, lr=0.02, steps=200),
        "outer momentum": run.simply(wrap={"outer_momentum": 0.7, "outer_lr": 0.7}, steps=400),
    }
    wrapper = run.begin()
    schedule = optim.lr_scheduler.CosineAnnealingLR(wrapper, steps := 100 if rank else 4 * STEPS)
    run.train([wrapper], steps, lambda step: step == 0 or not schedule.step())
    found["schedules of their own"] = run.score(wrapper)

    wrapper = run.begin(optim.Adam, {"compress": "quantize:4"}, lr=0.01)
    run.train([wrapper], 200)
    good = copy.deepcopy([run.model.state_dict(), wrapper.optimizer.state_dict()])
    run.train([wrapper], 50, lambda step: run.model[0].weight.grad.fill_(torch.nan) is not None)
    run.model.load_state_dict(good[0])
    wrapper.load_state_dict(good[1])
    run.train([wrapper], 400)
    found["a roll-back"] = run.score(wrapper)

    run.begin()
    pair = [Decentralized(m, optim.SGD(m.parameters(), 0.3), 0.1) for m in run.model[::2]]
    run.train(pair[: 1 if rank == 1 else 2], 1)
    run.train(pair)
    found["two optimizers"] = run.score(*pair)

    logged = MPI.COMM_WORLD.allreduce
    run.train(
        [wrapper := run.begin()],
        STEPS,
        lambda at: MPI.COMM_WORLD.allreduce(1) and (at, rank) != (40, 1),
    )
    found["a skipped step and a log"] = logged(run.score(wrapper)) / N

    wrapper = run.begin(optim.Adam, lr=0.01)
    run.model[0].requires_grad_(False)
    wrapper = Decentralized(run.model, wrapper.optimizer, 0.1)
    run.train([wrapper], 200)
    run.model[0].requires_grad_(True)
    run.train([wrapper], 400)
    found["unfreezing"] = run.score(wrapper)

    trained = pickle.loads(pickle.dumps((run.model, wrapper)))
    run.model, wrapper = trained
    run.train([wrapper], 50)
    found["a pickle"] = run.score(wrapper) * (wrapper.rounds > 50)
    with warnings.catch_warnings(record=True) as caught:
        state = group.broadcast(wrapper.state_dict())
        alone = run.begin(optim.Adam, {"comm": MPI.COMM_SELF})
        alone.load_state_dict(state)
        found["four ranks' state in one process"], state = run.score(alone), alone.state_dict()
        (wrapper := run.begin(optim.Adam)).load_state_dict(state)
        found["and the reverse"] = run.score(wrapper)
    assert any("rank 0's" in str(each.message) for each in caught) == (rank == 0)
    as_an_optimizer(rank)
    return found


def as_an_optimizer(rank):
    from torch.distributed.checkpoint import state_dict

    model = nn.Sequential(nn.Embedding(9, 2, sparse=True), nn.BatchNorm1d(2))
    model.register_buffer("own", torch.full([1 + rank], float(rank)), persistent=False)
    inner, events = torch.optim.SGD(model.parameters(), 0.1, momentum=0.9), []
    wrapper = Decentralized(model, inner, 1.0)
    wrapper.register_step_pre_hook(lambda own, *_: events.append(("before", own.rounds)))
    wrapper.register_step_post_hook(lambda own, *_: events.append(("after", own.rounds)))
    wrapper.register_state_dict_post_hook(
        lambda own, state: events.append("decentralized" in state)
    )
    wrapper.register_load_state_dict_post_hook(lambda own: events.append(own is wrapper))
    for _ in range(1 + rank):
        model(torch.arange(4) + rank).square().sum().backward()
    torch.compile(wrapper.step, backend="eager")()
    file = io.BytesIO()
    torch.save(wrapper.state_dict(), file)
    with wrapper.averaged():
        assert model[1].num_batches_tracked == N and model.own.tolist() == [rank] * (1 + rank)
    assert model[1].num_batches_tracked == 1 + rank
    model[1].num_batches_tracked.zero_()
    wrapper.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert model[1].num_batches_tracked == 1 + rank
    assert events == [("before", 0), ("after", 1), True, True]
    wrapper.param_groups, wrapper.state = [*wrapper.param_groups], copy.copy(wrapper.state)
    assert inner.param_groups is wrapper.param_groups and inner.state is wrapper.state
    with wrapper.averaged():
        model[0].load_state_dict({"weight": torch.ones(9, 2)})
    assert (model[0].weight == 1).all()
    wrapper = Decentralized(dense := nn.Linear(2, 2), torch.optim.Adam(dense.parameters()), 1.0)
    by_name = state_dict.get_optimizer_state_dict(dense, wrapper)
    state_dict.set_optimizer_state_dict(dense, wrapper, by_name)
    assert by_name["state"].keys() == {"weight", "bias"}
    gc.collect()
    before = len(optimizer._open)
    for _ in range(5):
        Decentralized(dense, wrapper.optimizer, 1.0).step()
    assert len(optimizer._open) <= before + 1


@pytest.mark.mpi
@pytest.mark.slow
def test_every_habit_ends_within_two_points_of_the_plain_loop():
    found, *_ = on_ranks(N, habits)
    assert found["plain"] > 0.97
    assert not {name: score for name, score in found.items() if score < found["plain"] - 0.02}


@pytest.mark.mpi
@pytest.mark.slow
def test_the_same_weights_and_counts_under_mpiexec_and_torchrun(tmp_path):
    script = ROOT / "tests" / "torch_scripts" / "either_launcher.py"
    by_mpi = succeed(execute([sys.executable, script], 3)).out
    without_mpi = {"MPI4PY_LIBMPI": tmp_path / "absent.so"}
    assert succeed(execute([*TORCHRUN, 3, script], env=without_mpi)).out == by_mpi
    assert by_mpi.count("gossip") == 5 and "'gossip': 0" not in by_mpi


@given(st.integers(2, 16), st.integers(1, 200), st.sampled_from([np.float32, np.float64]))
def test_the_quantizer_rounds_to_the_nearest_level_in_the_stated_bytes(bits, size, dtype):
    v = np.random.default_rng(size).standard_normal(size).astype(dtype)
    message = quantizing.encode(torch.tensor(v), bits)
    largest = [np.abs(v[at // 64 * 64 :][:64]).max() for at in range(size)]
    error = np.abs(quantizing.decode(message, bits, torch.tensor(v)).numpy() - v)
    assert len(message) == packed_bytes(size, bits)
    assert (error <= np.multiply(largest, 1 / (2**bits - 2) + 1e-6)).all()


@given(st.lists(st.integers(0, 9), min_size=1, max_size=6), st.integers(1, 12))
def test_buckets_reach_every_number_once(rows, bucket):
    parts = [torch.zeros(2, count).T for count in rows]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tensors, "BUCKET", bucket)
        for span, x in tensors.buckets(parts):
            x += torch.arange(span.start, span.stop)
    assert torch.cat([part.reshape(-1) for part in parts]).tolist() == [*range(2 * sum(rows))]
