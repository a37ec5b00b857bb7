"""DecentralizedTrainer, and the manual's recipes for Accelerate and Lightning, on two ranks."""

import re
import sys
from pathlib import Path

import torch
import transformers
from torch import nn

from mpiproxskip import InputError
from mpiproxskip.torch import Decentralized, DecentralizedTrainer, shard_indices

torch.set_num_threads(1)
folder, (rank,) = Path(sys.argv[1]), shard_indices([0, 1], "contiguous").tolist()
manual = (Path(__file__).parents[2] / "docs" / "pytorch.md").read_text("utf-8")


def counting(step, rows):
    """Each rank counts in steps of its own."""
    runs = [(start + step * torch.arange(8)) % 16 for start in range(rows)]
    return [{"input_ids": each, "labels": each} for each in runs]


def trainer(out, kind=DecentralizedTrainer, **more):
    torch.manual_seed(0)
    config = transformers.GPT2Config(vocab_size=16, n_positions=8, n_embd=32, n_layer=1, n_head=2)
    schedule = {"num_train_epochs": 30, "learning_rate": 0.01, "per_device_train_batch_size": 8}
    schedule |= {"eval_strategy": "steps", "eval_steps": 50, "save_steps": 50}
    args = transformers.TrainingArguments(folder / out, use_cpu=True, disable_tqdm=True, **schedule)
    data = {
        "train_dataset": counting(1 + 2 * rank, 32 - 16 * rank),
        "eval_dataset": counting(1 + 2 * rank, 16),
    }
    return kind(transformers.GPT2LMHeadModel(config), args, **data, **more)


def same(first, second):
    return all(map(torch.equal, first.parameters(), second.parameters()))


def with_transformers():
    model = (plain := trainer("plain", transformers.Trainer)).model
    plain.optimizer = Decentralized(model, torch.optim.AdamW(model.parameters()), 0.1)
    try:
        plain.train()
    except InputError as error:
        assert "DecentralizedTrainer" in str(error)
    else:
        raise AssertionError("the gradients were all-reduced")
    whole = trainer("whole", decentralized={"comm_prob": 0.5, "compress": "quantize:8"})
    assert whole.train().global_step == 120 and whole.decentralized.rounds > 40
    both = counting(1, 16) + counting(3, 16)
    logged = next(each["eval_loss"] for each in whole.state.log_history if each["step"] == 50)
    for name, found in (("checkpoint-50", logged), ("", whole.evaluate()["eval_loss"])):
        saved = transformers.AutoModelForCausalLM.from_pretrained(folder / "whole" / name)
        pooled = transformers.Trainer(saved, whole.args, eval_dataset=both).evaluate()
        assert abs(found - pooled["eval_loss"]) < 1e-5 and found < 0.5, (found, pooled)
    assert same(saved, whole.model)
    again = trainer("again", decentralized={"comm_prob": 0.5, "compress": "quantize:8"})
    again.train(str(folder / "whole" / "checkpoint-50"))
    assert same(again.model, whole.model)


def with_recipe(name, **names):
    (code,) = (each for each in re.findall(r"```python\n(.*?)```", manual, re.S) if name in each)
    torch.manual_seed(0)
    model, x = nn.Linear(2, 2), torch.randn(64 + 32 * rank, 2) + 3 * torch.eye(2)[rank]
    loader = torch.utils.data.DataLoader([(row, rank) for row in x], 8)
    names |= {"torch": torch, "Decentralized": Decentralized, "loader": loader, "network": model}
    exec(code, names | {"loss_function": nn.functional.cross_entropy, "epochs": 20, "rank": rank})
    assert model(3 * torch.eye(2)).argmax(1).tolist() == [0, 1]


with_recipe("Accelerator(")
with_recipe("LightningModule", folder=folder)
with_transformers()
(folder / f"done-{rank}").touch()
