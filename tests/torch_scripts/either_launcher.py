"""It prints the same under any launcher."""

import hashlib
import os

import torch
from torch import distributed, nn

from mpiproxskip.torch import Decentralized, shard_indices, tensors

torch.set_num_threads(1)
tensors.BUCKET = 128
(rank,) = shard_indices(range(3), "contiguous").tolist()
cases = [{}, {"topology": "allreduce"}, {"topology": "hosts:ring", "outer_momentum": 0.5}]
cases += [{"topology": "one-peer", "compress": "quantize:3"}, {"compress": "quantize:4"}]
for number, case in enumerate(cases):
    torch.manual_seed(rank)
    model = nn.Sequential(nn.Linear(9, 30), nn.BatchNorm1d(30), nn.Linear(30, 1))
    group = {"comm": distributed.group.WORLD} if "RANK" in os.environ and number % 2 else {}
    optimizer = Decentralized(model, torch.optim.AdamW(model.parameters()), 0.3, **case, **group)
    for _ in range(40 + 20 * rank):
        optimizer.zero_grad()
        (model(torch.randn(8, 9)) - rank).square().mean().backward()
        optimizer.step()
    if distributed.is_initialized() and number == 4:
        distributed.barrier()  # with uneven batches, and no join()
    with optimizer.averaged():
        numbers = b"".join(each.numpy().tobytes() for each in model.state_dict().values())
    counted = optimizer._node.group.unbilled().sum(optimizer._node.group.ledger.sent["gossip"])
    assert counted == optimizer.bytes["gossip"]
    if rank == 0:
        print(hashlib.sha256(numbers).hexdigest(), optimizer.rounds, optimizer.bytes)
