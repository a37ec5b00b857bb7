"""Why a method cannot run with some options, if it cannot."""

from ..network.topologies import SERVER, takes_turns
from ..options import MethodOptions, flag
from ..plugins.base import is_built_in, name_of
from ..plugins.loading import known
from .base import Algorithm

_ADVICE = {
    "compress": "It never calls node.exchange. Leave it out.",
    "precondition": 'Leave it out, or declare allows = ("preconditioning",).',
}


def objection(
    kind: type[Algorithm], options: MethodOptions, topology: str, l1: bool = False
) -> str | None:
    """The first, with its fix."""
    name = name_of(kind)
    links_change = bool(options.link_loss) or takes_turns(topology)
    compresses, is_central = options.compress != "none", topology in ("allreduce", SERVER)
    if own := kind.objection(options, links_change):
        return own
    asked = {
        "compress": compresses,
        "precondition": options.precondition in ("diagonal", "full"),
        **{each: getattr(options, each) for each in ("senders", "cohort", "gossip_steps")},
    }
    for option, value in asked.items():
        if value and not kind.takes(option):
            return _not_taken(kind, option)
    faults = {
        f"{name} communicates in every iteration. Leave out --comm-prob and --local-steps.": (
            options.probability not in (None, 1) and not kind.takes("comm_prob")
        ),
        f"{name} is for smooth objectives: it has no prox. Leave out --l1.": (
            l1 and not kind.takes("l1")
        ),
        "--link-loss is for gossip on a graph, and an all-reduce or a server has no links to "
        "lose. Leave it out, or use --algorithm proxskip with a --topology such as complete.": (
            options.link_loss and is_central
        ),
        "an all-reduce cannot add up compressed messages. Use --topology complete.": (
            compresses and topology == "allreduce"
        ),
        "Chebyshev gossip needs the same graph in every exchange. Leave out --link-loss, or use "
        "another --topology than one-peer.": options.gossip_steps and links_change,
        "--gossip-steps sends exact vectors. Leave out either it or --compress.": (
            options.gossip_steps and compresses
        ),
    }
    return next((message for message, is_so in faults.items() if is_so), None)


def _not_taken(kind: type[Algorithm], option: str) -> str:
    *others, last = [name for name, each in known(Algorithm).items() if each.takes(option)]
    if len(others) > 4:
        refusal = f"{flag(option)} does not work with {name_of(kind)}"
    else:
        takers = f"{', '.join(others)}{' or ' * bool(others)}{last}"
        refusal = f"{flag(option)} works with {takers}, not {name_of(kind)}"
    return f"{refusal}. {(not is_built_in(kind) and _ADVICE.get(option)) or 'Leave it out.'}"
