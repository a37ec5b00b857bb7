"""The methods, one to a file. To add one, write its file and list it here."""

from ..options import check_choice
from .base import Method
from .k_gt import KGT
from .led import LED
from .local_dsgd import LocalDSGD
from .local_gt import LocalGT
from .periodical_gt import PeriodicalGT
from .proxskip import ProxSkip

METHODS: dict[str, type[Method]] = {
    "proxskip": ProxSkip,
    "local-dsgd": LocalDSGD,
    "local-gt": LocalGT,
    "k-gt": KGT,
    "periodical-gt": PeriodicalGT,
    "led": LED,
}


def method_named(name: str) -> type[Method] | None:
    """The gossip method of that name; None for ``lbfgs``."""
    check_choice("algorithm", name, (*METHODS, "lbfgs"))
    return METHODS.get(name)


def topology_for(algorithm: str, chosen: str) -> str:
    return "allreduce" if algorithm == "lbfgs" else chosen
