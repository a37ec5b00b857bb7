"""A small network on label-skewed digits: mpiexec -n 4 python examples/pytorch_digits.py

An ordinary training loop, in which each rank sees only a few of the ten digits. Under plain local
averaging the nodes drift towards their own digits between rounds. ProxSkip corrects for that.
"""

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, Subset, TensorDataset

from mpiproxskip.torch import Decentralized, shard_indices

EPOCHS = 80

torch.set_num_threads(1)
pixels, digits = load_digits(return_X_y=True)
images, labels = torch.tensor(pixels / 16, dtype=torch.float32), torch.tensor(digits)
train, test = slice(1400), slice(1400, None)
own = Subset(TensorDataset(images, labels), shard_indices(labels[train], "sorted"))

for algorithm in ("proxskip", "local-dsgd"):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(64, 32), nn.Tanh(), nn.Linear(32, 10))
    optimizer = torch.optim.Adam(model.parameters(), lr=0.003)
    optimizer = Decentralized(model, optimizer, comm_prob=0.1, algorithm=algorithm)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, EPOCHS)

    for _ in range(EPOCHS):
        for inputs, targets in DataLoader(own, batch_size=32, shuffle=True):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(inputs), targets).backward()
            optimizer.step()
        scheduler.step()

    with optimizer.averaged(), torch.no_grad():
        loss = nn.functional.cross_entropy(model(images[train]), labels[train])
        accuracy = (model(images[test]).argmax(dim=1) == labels[test]).float().mean()
    if optimizer.rank == 0:
        cost = f"{optimizer.rounds} rounds, {sum(optimizer.bytes.values()) / 1e6:.1f} MB"
        print(f"{algorithm + ':':<12}loss {loss:.3f}, test accuracy {accuracy:.3f}, {cost}")
