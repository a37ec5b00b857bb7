"""The wrapper's defaults where they were not chosen, beside an earlier release's and the rivals.

With 8 ranks: a small byte-level transformer, one language of the Debian Reference on each rank.
With any other number: Fashion-MNIST. Nothing is tuned. Needs the git history.

    python benchmarks/neural_unseen.py
    python benchmarks/neural_unseen.py -n 32
"""

import argparse
import gzip
import importlib
import sys
import tempfile
from pathlib import Path
from statistics import mean
from typing import Any

from helpers import common, fashion, training

import neural
import torch
from against_release import unpack
from torch import Tensor, nn

from mpiproxskip.errors import require
from mpiproxskip.parallel.group import Group

LANGUAGES = ("en", "de", "es", "fr", "id", "it", "ja", "zh-cn")
WIDTH, CONTEXT = 64, 32
METHODS: dict[str, Any] = {
    "defaults": {"comm_prob": 0.1},
    "the release's defaults": {"comm_prob": 0.1},
    "ours, on the cube": neural.first_tries(neural.OURS, "Adam")[0][1],
    "DiLoCo": neural.first_tries(neural.DILOCO, "Adam")[0][1],
    training.DDP: training.DDP,
}


class Transformer(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.bytes, self.places = (
            nn.Embedding(256, WIDTH),
            nn.Parameter(torch.zeros(CONTEXT, WIDTH)),
        )
        how = {"dropout": 0, "batch_first": True, "norm_first": True}
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(WIDTH, 4, 2 * WIDTH, **how) for _ in "ab"
        )
        self.head = nn.Sequential(nn.LayerNorm(WIDTH), nn.Linear(WIDTH, 256))

    def forward(self, text: Tensor) -> Tensor:
        x, mask = (
            self.bytes(text) + self.places,
            nn.Transformer.generate_square_subsequent_mask(CONTEXT),
        )
        for layer in self.layers:
            x = layer(x, mask, is_causal=True)
        return self.head(x).transpose(1, 2)


def passages(folder: Path, language: str) -> Tensor:
    path = folder / f"debian-reference.{language}.txt.gz"
    require(path.exists(), f"{path} is missing. Install debian-reference-{language}.")
    text = b" ".join(gzip.decompress(path.read_bytes()).replace(b"----", b"").split())
    rows = torch.frombuffer(bytearray(text), dtype=torch.uint8).unfold(0, CONTEXT + 1, CONTEXT)
    return rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))].long()


def on_languages(
    group: Group, books: list[Tensor], method: Any, seed: int, **more: Any
) -> common.Row:
    steps, own, held_out = (
        more.pop("steps"),
        books[group.rank][200:],
        torch.cat([b[:200] for b in books]),
    )
    torch.manual_seed(seed)
    optimizer = fashion.OPTIMIZERS["Adam"]((model := Transformer()).parameters(), 0.005)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    run = training.Training(group, model, optimizer, method, seed, **more)
    run.train(run.batches(training.Rows(own[:, :-1], own[:, 1:]), len(own), 8), steps, scheduler)
    return {"loss": run.loss(training.Rows(held_out[:, :-1], held_out[:, 1:])), "bytes": run.bytes}


def released_wrapper(release: str, scratch: Path) -> Any:
    """Under another name, so that both can run in one job."""
    unpack(release, scratch / "tree").joinpath("mpiproxskip").rename(scratch / "released")
    sys.path.append(str(scratch))
    return importlib.import_module("released.torch").Decentralized


def work(group: Group, arguments: argparse.Namespace) -> None:
    where, rows, has_books = common.machine(group), [], group.size == len(LANGUAGES)
    books = [passages(arguments.books, language) for language in LANGUAGES if has_books]
    data = {} if has_books else fashion.load(arguments.data, side=14)

    def on_images(method: Any, case: tuple[str, str], **more: Any) -> common.Row:
        run = neural.trained(group, data["train"], case, (neural.RATES[case[1]], method), 0, **more)
        return {
            "shards": " ".join(case),
            "accuracy": run.accuracy(data["test"]),
            "bytes": run.bytes,
        }

    with tempfile.TemporaryDirectory() as scratch, training.gloo(group, arguments.out):
        released = released_wrapper(arguments.release, Path(scratch))
        for name, method in METHODS.items():
            if arguments.only not in (None, name):
                continue
            more = {"wrapper": released} if "release" in name else {}
            more["steps"] = 16 if arguments.quick else 500 if has_books else 1000
            if has_books:
                runs = [on_languages(group, books, method, seed, **more) for seed in range(2)]
                found = [{column: mean(run[column] for run in runs) for column in runs[0]}]
            else:
                found = [on_images(method, ("sorted", kind), **more) for kind in neural.RATES]
            rows += [{"method": name, **each} for each in found]
            if group.is_root:
                print(name, found, flush=True)
    if group.is_root:
        common.save(arguments.out / f"neural-unseen-{group.size}", rows, where)


if __name__ == "__main__":
    parser = fashion.options(__doc__, ranks=8)
    parser.add_argument("--books", type=Path, default=Path("/usr/share/debian-reference"))
    parser.add_argument("--release", default="c2f7649", help="a commit")
    parser.add_argument("--only", choices=METHODS)
    common.main(parser, work)
