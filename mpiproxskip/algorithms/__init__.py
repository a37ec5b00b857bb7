"""The methods, one to a file. To add one, write its file and list it here."""

from ..errors import InputError, require
from ..network.compressors import compressor_for
from ..network.topologies import SERVER, Wiring, is_built_in
from ..options import MethodOptions
from ..plugins.base import name_of
from ..plugins.loading import known, named
from .base import Algorithm, Method
from .choco_sgd import ChocoSGD
from .compressed_scaffnew import CompressedScaffnew
from .dgd import DGD
from .extra import EXTRA
from .k_gt import KGT
from .lbfgs import LBFGS
from .led import LED
from .local_dsgd import LocalDSGD
from .local_gt import LocalGT
from .locodl import LoCoDL
from .nids import NIDS
from .opapc import OPAPC
from .periodical_gt import PeriodicalGT
from .proxskip import ProxSkip
from .suitability import objection
from .tamuna import TAMUNA


def _by_name(*kinds: type[Method]) -> dict[str, type[Method]]:
    return {kind.name: kind for kind in kinds}


METHODS = _by_name(ProxSkip, LocalDSGD, LocalGT, KGT, PeriodicalGT, LED)  # the paper's six
RIVALS = _by_name(DGD, EXTRA, NIDS, ChocoSGD, OPAPC)  # they communicate in every iteration
RELATIVES = _by_name(CompressedScaffnew, TAMUNA, LoCoDL)  # they have a server


def algorithm_named(name: str | type) -> type[Algorithm]:
    if isinstance(name, type) and issubclass(name, Algorithm):
        return name
    return METHODS.get(str(name)) or named(Algorithm, "--algorithm", str(name))


def all_names() -> list[str]:
    return [*{**METHODS, **RIVALS, **RELATIVES, LBFGS.name: LBFGS, **known(Algorithm, True)}]


def completed(options: MethodOptions, topology: str, l1: bool = False) -> MethodOptions:
    """With the algorithm's own defaults. What it cannot be combined with is refused."""
    kind = algorithm_named(options.algorithm)
    options = kind.completed(options)
    compressor_for(options.compress, options.set)
    if reason := objection(kind, options, topology, l1):
        raise Unsuited(reason)
    return options


class Unsuited(InputError):
    """``compare`` leaves such a case out."""


def wiring_for(algorithm: str | type, topology: str, neighbours_only: bool = False) -> Wiring:
    central = (kind := algorithm_named(algorithm)).central_topology
    require(
        not (neighbours_only and Wiring(topology).is_central),
        f"--neighbours-only needs a graph, and {topology} is none. Give a --topology such as ring.",
    )
    require(
        topology != SERVER or central == SERVER,
        f"{name_of(kind)} has no server. Use --topology allreduce, or a graph.",
    )
    is_ignored_file = central and not (neighbours_only or is_built_in(topology))
    along, priced_by = (topology if each else None for each in (neighbours_only, is_ignored_file))
    return Wiring(central or topology, along, priced_by)
