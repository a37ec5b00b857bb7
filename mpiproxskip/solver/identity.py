"""Whether what lies in a folder is of the run that is being asked for."""

from pathlib import Path
from typing import Any

from ..errors import InputError, require
from ..network.topologies import HOSTS
from ..options import flag

Identity = dict[str, Any]  # all that decides a run's iterates, as JSON
# By runs from before there was such an option, or that were not given it.
_UNSAID: dict[str, Any] = {"link_loss": 0.0, "inference": False, "neighbours_only": False}
_UNSAID |= dict.fromkeys(("weights", "exposure", "class_weight", "gossip_steps", "as_published"))
_UNSAID |= dict.fromkeys(("set", "problem", "link", "slow_node", "simulate", "ranks_per_host"))
_UNSAID |= dict.fromkeys(("errors", "reference_level", "site_effects"))
_SIZED_BY_RANKS = ("topology", "ranks_per_host", "senders", "cohort", "slow_node")
_CHECKSUMS = {
    "source": "the plug-in's source",
    "data": "the content of --data",
    "graph": "the graph in --topology",
}


def check_same_run(folder: Path, saved: Identity, now: Identity) -> None:
    is_spread_anew(folder, saved, now, may_be=False)


def is_spread_anew(folder: Path, saved: Identity, now: Identity, may_be: bool) -> bool:
    """Whether it is the same run on other ranks or hosts. Any other difference is refused."""
    require(
        isinstance(saved, dict) and isinstance(saved.get("options"), dict) and "ranks" in saved,
        f"the record of the run in {folder} is damaged. Restore it from a copy.",
    )
    options, resized = now["options"], saved["ranks"] != now["ranks"]
    differences = [
        f"{flag(name)} was {_shown(value)} and is now {_shown(options.get(name))}"
        for name, value in (_UNSAID | saved["options"]).items()
        if value != options.get(name) and not (resized and may_be and name in _SIZED_BY_RANKS)
    ]
    changed = [name for name in _CHECKSUMS if saved.get(name) != now.get(name)]
    is_pooled = not (options.get("problem") or options["node_weights"] == "uniform")
    if resized and not (may_be and is_pooled):
        why = "each rank's part of the objective depends on" if may_be else "what it saved needs"
        differences.insert(
            0, f"it had {saved['ranks']} ranks and now has {now['ranks']}, and {why} that number"
        )
    moved = may_be and changed == ["graph"] and options["topology"].startswith(HOSTS)
    if not differences:  # options and ranks change these too
        unexplained = [name for name in changed if name == "source" or not (resized or moved)]
        differences = [f"{_CHECKSUMS[name]} has changed" for name in unexplained]
    if differences:
        raise refusal(folder, "; ".join(differences))
    return resized or moved


def refusal(folder: Path, reason: str) -> InputError:
    return InputError(
        f"cannot resume the run in {folder}: {reason}. Restore that, or start a new run with "
        "another --out."
    )


def _shown(value: Any) -> str:
    return "not given" if value in (None, []) else str(value)
