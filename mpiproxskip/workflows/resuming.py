"""What ``--resume`` finds in a folder: a checkpoint, a finished run, or nothing."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from .. import files
from ..errors import InputError
from ..network.topologies import HOSTS
from ..parallel.group import Group
from ..report.folder import SOLUTION, SUMMARY, SavedRun
from ..solver import handover
from ..solver.checkpoint import Checkpoints, Shelf
from ..solver.identity import Identity, is_spread_anew, refusal
from ..solver.state import State
from .settings import Settings
from .subject import Subject


def as_it_began(group: Group, folder: Path, settings: Settings) -> Settings:
    """Runs of earlier releases keep what was the default then. Collective."""

    def saved_options() -> dict[str, Any] | None:
        with suppress(InputError, KeyError, TypeError):
            record = Shelf(folder).manifest() or files.read_json(folder / SUMMARY)
            return dict(record["identity"]["options"])
        return None

    if not (saved := group.on_root(saved_options)):
        return settings
    habits = {name: saved.get(name, True) for name in ("keeps_row_names", "takes_cells_only")}
    settings = replace(settings, read=replace(settings.read, **habits))
    if "neighbours_only" not in saved and settings.topology == f"{HOSTS}{saved.get('topology')}":
        settings = replace(settings, topology=saved["topology"])  # under the job scripts
    return settings


def finished_run(folder: Path, identity: Identity) -> tuple[dict[str, Any] | None, str]:
    """Its summary; or else why a run that is there has to go on. Local."""
    if Shelf(folder).manifest() or not (folder / SUMMARY).exists():
        return None, ""
    try:
        run = SavedRun.open(folder)
    except InputError:
        if Shelf(folder).present():
            return None, ""
        raise
    saved = run.summary.get("identity", {})
    if run.summary.get("status") not in ("converged", "stalled", "diverged"):
        if not Shelf(folder).present():
            is_spread_anew(folder, saved, identity, may_be=True)
        return None, f"the checkpoint in {folder} is gone"
    if is_spread_anew(folder, saved, identity, may_be=True) and saved["ranks"] != identity["ranks"]:
        raise refusal(folder, f"it has already finished, on {saved['ranks']} ranks")
    if run.summary["status"] != "diverged" and not (folder / SOLUTION).exists():
        try:
            run.model()
        except InputError:
            return None, f"the model in {folder} is missing or damaged"
    return run.summary, ""


def state_in(folder: Path, checkpoints: Checkpoints, subject: Subject) -> State | None:
    """This rank's. Collective."""
    state, group = checkpoints.load(handover.pooled), subject.group
    if not (state and handover.RANKS in state):
        return state
    if (group.sum(subject.content) - state[handover.CONTENT]) % handover.CONTENT_MODULUS:
        reason = f"it had {state[handover.RANKS]} ranks, which held other rows than these do"
        raise refusal(folder, reason)
    return handover.own_share(group, state)
