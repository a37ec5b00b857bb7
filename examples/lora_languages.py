"""Fine-tune distilgpt2 with LoRA, where each rank has one language and only adapters are sent.

pip install '.[transformers]'
apt install debian-reference-en debian-reference-de debian-reference-es debian-reference-ja
mpiexec -n 4 python examples/lora_languages.py    # or: torchrun --nproc-per-node 4 ...
python examples/lora_languages.py --first de      # one language, alone
"""

import argparse
import gzip
from pathlib import Path

import torch
from peft import LoraConfig, get_peft_model
from transformers import AutoModelForCausalLM, AutoTokenizer, TrainingArguments, set_seed

from mpiproxskip.torch import DecentralizedTrainer, shard_indices

LANGUAGES, TOKENS = ["en", "de", "es", "ja"], 64

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--books", type=Path, default=Path("/usr/share/debian-reference"))
parser.add_argument("--first", choices=LANGUAGES, default="en", help="rank 0's language")
parser.add_argument("--steps", type=int, default=40)
parser.add_argument("--held-out", type=int, default=16, help="passages in each language")
parser.add_argument("--out", default="runs/lora-languages")
options = parser.parse_args()
tokenizer = AutoTokenizer.from_pretrained("distilbert/distilgpt2", model_max_length=10**9)


def passages(language):
    """To train on, and held out."""
    packed = (options.books / f"debian-reference.{language}.txt.gz").read_bytes()
    text = " ".join(gzip.decompress(packed).decode().replace("-" * 4, "").split())
    pieces = torch.tensor(tokenizer(text[50_000:250_000]).input_ids).split(TOKENS)[:-1]
    order = torch.randperm(len(pieces), generator=torch.Generator().manual_seed(0))
    rows = [{"input_ids": pieces[at], "labels": pieces[at]} for at in order]
    return rows[options.held_out :], rows[: options.held_out]


books = [passages(language) for language in LANGUAGES]
held_out = [row for _, rows in books for row in rows]
own = shard_indices(range(len(held_out)), "contiguous")

set_seed(0)
model = AutoModelForCausalLM.from_pretrained("distilbert/distilgpt2")
model = get_peft_model(
    model, LoraConfig(task_type="CAUSAL_LM", r=8, lora_alpha=16, fan_in_fan_out=True)
)
arguments = TrainingArguments(
    options.out,
    max_steps=options.steps,
    learning_rate=3e-3,
    per_device_train_batch_size=4,
    save_steps=100,
)
trainer = DecentralizedTrainer(model, arguments, decentralized={"comm_prob": 0.25})
rank = arguments.process_index
trainer.train_dataset = books[(LANGUAGES.index(options.first) + rank) % len(books)][0]
trainer.train(resume_from_checkpoint=any(Path(options.out).glob("checkpoint-*")))
loss = trainer.evaluate([held_out[at] for at in own])["eval_loss"]
if rank == 0:
    rounds, sent = trainer.decentralized.rounds, sum(trainer.decentralized.bytes.values())
    print(f"held-out loss {loss:.3f} over all languages; {rounds} rounds, {sent / 1e6:.1f} MB")
