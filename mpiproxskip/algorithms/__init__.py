"""The methods, one to a file. To add one, write its file and list it here."""

from ..errors import require
from ..network.topologies import SERVER
from ..options import check_choice
from .base import Method
from .compressed_scaffnew import CompressedScaffnew
from .k_gt import KGT
from .led import LED
from .local_dsgd import LocalDSGD
from .local_gt import LocalGT
from .locodl import LoCoDL
from .periodical_gt import PeriodicalGT
from .proxskip import ProxSkip
from .tamuna import TAMUNA

METHODS: dict[str, type[Method]] = {
    "proxskip": ProxSkip,
    "local-dsgd": LocalDSGD,
    "local-gt": LocalGT,
    "k-gt": KGT,
    "periodical-gt": PeriodicalGT,
    "led": LED,
}
RELATIVES: dict[str, type[Method]] = {  # they have a server, and a bare `compare` leaves them out
    "compressed-scaffnew": CompressedScaffnew,
    "tamuna": TAMUNA,
    "locodl": LoCoDL,
}


def method_named(name: str) -> type[Method] | None:
    """None for ``lbfgs``."""
    check_choice("algorithm", name, (*METHODS, *RELATIVES, "lbfgs"))
    return (METHODS | RELATIVES).get(name)


def takers_of(option: str) -> list[str]:
    return [name for name, kind in (METHODS | RELATIVES).items() if option in kind.own_options]


def topology_for(algorithm: str, chosen: str) -> str:
    if algorithm in RELATIVES:
        return SERVER
    require(chosen != SERVER, f"{algorithm} has no server. Use --topology allreduce, or a graph.")
    return "allreduce" if algorithm == "lbfgs" else chosen
