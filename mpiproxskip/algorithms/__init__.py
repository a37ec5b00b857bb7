"""The methods, one to a file. To add one, write its file and list it here."""

from ..errors import require
from ..network.topologies import SERVER, Wiring
from ..options import MethodOptions, check_choice, flag
from .base import PARTICULAR_OPTIONS, Algorithm, Method
from .compressed_scaffnew import CompressedScaffnew
from .k_gt import KGT
from .lbfgs import LBFGS
from .led import LED
from .local_dsgd import LocalDSGD
from .local_gt import LocalGT
from .locodl import LoCoDL
from .periodical_gt import PeriodicalGT
from .proxskip import ProxSkip
from .tamuna import TAMUNA

METHODS: dict[str, type[Method]] = {
    kind.name: kind for kind in (ProxSkip, LocalDSGD, LocalGT, KGT, PeriodicalGT, LED)
}
RELATIVES: dict[str, type[Method]] = {  # they have a server, and a bare `compare` leaves them out
    kind.name: kind for kind in (CompressedScaffnew, TAMUNA, LoCoDL)
}


def algorithm_named(name: str) -> type[Algorithm]:
    known: dict[str, type[Algorithm]] = {**METHODS, **RELATIVES, LBFGS.name: LBFGS}
    check_choice("algorithm", name, tuple(known))
    return known[name]


def completed(options: MethodOptions) -> MethodOptions:
    """With the algorithm's own defaults. What it cannot be combined with is refused."""
    kind = algorithm_named(options.algorithm)
    options = kind.completed(options)
    for name in options.given():
        *others, last = [n for n, each in (METHODS | RELATIVES).items() if each.takes(name)]
        require(
            kind.takes(name) or name not in PARTICULAR_OPTIONS,
            f"{flag(name)} works with {' and '.join(others)}{', or ' * bool(others)}{last}, not "
            f"{options.algorithm}. Leave it out.",
        )
    return options


def wiring_for(algorithm: str, topology: str, neighbours_only: bool = False) -> Wiring:
    central = algorithm_named(algorithm).central_topology
    require(
        not (neighbours_only and Wiring(topology).is_central),
        f"--neighbours-only needs a graph, and {topology} is none. Give a --topology such as ring.",
    )
    require(
        topology != SERVER or central == SERVER,
        f"{algorithm} has no server. Use --topology allreduce, or a graph.",
    )
    return Wiring(central or topology, topology if neighbours_only else None)
