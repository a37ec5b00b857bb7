"""What all methods share, built in or not. docs/adding-a-method.md is the tutorial."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..network.spectrum import Spectrum
from ..network.topologies import SERVER
from ..options import MethodOptions
from ..plugins.base import Plugin, is_built_in, name_of
from ..plugins.blame import demand
from ..plugins.keeping import Unsavable, complaint, described
from ..plugins.source import mentions
from . import channel_style
from .peer import Peer, Rates

PRECONDITIONING, RESTARTS, EXTRAPOLATION = AIDS = "preconditioning", "restarts", "extrapolation"
IMPLICIT_STEPS = "implicit steps"  # only ProxSkip's round can have them


class Algorithm(Plugin):
    """What ``--algorithm`` names. All else learns from here what it can be combined with."""

    own_options: ClassVar[tuple[str, ...]] = ()  # those that not every algorithm takes
    exact: ClassVar[bool] = True  # reaches the optimum however the shards differ
    relaxed: ClassVar[bool] = False  # mixes by I − (I − W)/(2χ), and keeps α = 1/L for any K
    central_topology: ClassVar[str | None] = None  # that it uses in place of a graph
    # What may be done to it beyond its rule. A subclass is another rule, and must say so anew.
    allows: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.allows = vars(cls).get("allows", ())

    @classmethod
    def takes(cls, option: str) -> bool:
        is_aid = option == "precondition" and PRECONDITIONING in cls.allows
        return is_aid or option in cls.own_options

    @classmethod
    def completed(cls, options: MethodOptions) -> MethodOptions:
        """With any defaults of its own."""
        return options

    @classmethod
    def objection(cls, options: MethodOptions, links_change: bool) -> str | None:
        """Any reason of its own why it cannot run so, with the fix."""
        return None


class Method(Algorithm):
    """One node's part in a method, which writes either ``step`` or ``round``.

    With ``round`` it gets the compiled local steps, x −= αg + correction, between its rounds.
    """

    # Whether rounds follow the coin or every K-th step; None: as --comm-prob or --local-steps asks.
    random_rounds: ClassVar[bool | None] = None
    vectors: ClassVar[int] = 1  # sent in a round; for steering, since only the ledger counts
    served: ClassVar[bool] = False  # talks to a server, and keeps α = 1/L too
    in_place: ClassVar[bool] = False  # channels are bound to its arrays, which so must stay

    x: Array
    correction: Array

    def start(self, node: Peer) -> None:
        """``self.x`` is the starting point. It is called again before a resume or a restart."""

    def step(self, node: Peer) -> None:
        """One iteration. It may rebind ``self.x``."""
        raise NotImplementedError

    def round(self, node: Peer) -> None:
        """What follows the local steps, on the coin or on every K-th."""
        raise NotImplementedError

    @staticmethod
    def safe_step(local_steps: float, spectrum: Spectrum) -> float:
        """The default step size, in units of 1/L."""
        return 1.0

    # The rest is between the solver and the built-in methods.

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.central_topology = SERVER if cls.served else None
        if hasattr(cls, "prepare") and hasattr(cls, "communicate"):
            channel_style.adapt(cls)

    @classmethod
    def writes(cls, name: str) -> bool:
        return callable(found := getattr(cls, name)) and found is not getattr(Method, name)

    @classmethod
    def takes(cls, option: str) -> bool:
        calls, steps_itself = mentions(cls), cls.writes("step")
        has_local_steps = not (steps_itself and is_built_in(cls))
        taken = {
            **dict.fromkeys(("topology", "link_loss", "chi"), not cls.served),
            **dict.fromkeys(("comm_prob", "local_steps"), has_local_steps),
            **dict.fromkeys(("precondition", "senders", "cohort"), False),
            "gossip_steps": not (cls.served or "exchange" in calls),
            "compress": bool({"exchange", "compressible"} & calls),
            "l1": not steps_itself or "prox" in calls,
        }
        return super().takes(option) or taken.get(option, True)

    @classmethod
    def follows_coin(cls, options: MethodOptions) -> bool:
        as_asked = cls.writes("step") or not options.local_steps
        return as_asked if cls.random_rounds is None else cls.random_rounds

    @classmethod
    def settle(cls, options: MethodOptions, nodes: int, rates: Rates) -> tuple[Rates, float]:
        """With any rates of its own; and the factor by which they narrow the spectral gap."""
        return rates, 1.0

    def stepper(self, node: Peer) -> Callable[[int], None]:
        """The function that takes k local steps."""
        if self.in_place:
            return node.steps.bind(self.x, self.correction)
        state = vars(self)

        def take(steps: int) -> None:
            state["x"] = x = state["x"].copy()  # another attribute may hold the same array
            node.steps.bind(x, state["correction"])(steps)

        return take

    def _check(self) -> None:
        kind, allowed = type(self), (*AIDS, *[IMPLICIT_STEPS] * is_built_in(type(self)))
        demand(
            kind.writes("step") or kind.writes("round"),
            kind._place,
            f"{name_of(kind)} has neither step nor round. Write one of them.",
        )
        demand(
            isinstance(kind.allows, tuple | list | set) and set(kind.allows) <= set(allowed),
            kind._place,
            f"allows is {kind.allows!r}. Make it a tuple of some of {', '.join(map(repr, AIDS))}.",
        )

    def _keeps(self, value: Any) -> bool:
        return not self.in_place or isinstance(value, np.ndarray | int | float)

    def __setattr__(self, name: str, value: Any) -> None:
        """Refusing a value here names the very line."""
        if name in ("x", "correction") and (old := vars(self).get(name)) is not None:
            value = old if value is old else _like(old, value, name, self.in_place)
        elif type(value) is not np.ndarray and not name.startswith("_") and self._keeps(value):
            try:
                described(value, name, {})
            except Unsavable as found:
                raise InputError(complaint(name, *found.args)) from None
        object.__setattr__(self, name, value)


def _like(old: Array, value: Any, name: str, in_place: bool) -> Array:
    """As the kernels need it."""
    new = np.asarray(value)
    if new.shape != old.shape or new.dtype.kind not in "biuf":
        raise InputError(
            f"self.{name} was set to {new.dtype} values of shape {new.shape}. It must stay real "
            f"numbers of shape {old.shape}."
        )
    if in_place:
        old[:] = new
        return old
    return new if new.dtype == old.dtype and new.flags.carray else np.array(new, old.dtype)


class TrackingMethod(Method):
    """Gradient tracking: the correction is α(y − G), for a tracker y and the last gradient G."""

    random_rounds, vectors = False, 2

    @staticmethod
    def safe_step(local_steps: float, spectrum: Spectrum) -> float:
        # On a quadratic, an eigenvalue λ < 0 of W is stable while KαL < (1 − λ²)/|λ|.
        negative = max(-spectrum.smallest, 1e-12)
        return min(1.0, (1 - negative**2) / negative) / (2 * local_steps)
