"""The wrapper that users see."""

import weakref
from collections import OrderedDict
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import asdict, replace
from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer

from ..errors import EXPECTED, require
from ..network.network import Network
from ..parallel.group import Group
from ..parallel.transport import ACCOUNTS
from . import states
from .agreeing import start_alike
from .lockstep import JOIN
from .node import Node
from .rule import Rule
from .tensors import Buffers
from .world import World, private_world

_HOOKS = [
    f"_optimizer_{event}_{when}_hooks"
    for event in ("step", "state_dict", "load_state_dict")
    for when in ("pre", "post")
]
_open: list[tuple[World, "weakref.ref[Decentralized]", ExitStack]] = []


def _of_the_wrapped(name: str) -> property:
    return property(
        lambda self: getattr(self.optimizer, name),
        lambda self, value: setattr(self.optimizer, name, value),
    )


class Decentralized(Optimizer):  # type: ignore[misc]
    """Trains one model on all ranks' data, with the user's own optimizer and loop.

    Building one is collective, and gives every rank the weights of rank 0. After each ``step`` a
    shared coin decides whether the neighbours average. In a plain process it only passes calls on.
    ``comm`` is an MPI communicator or a ``torch.distributed`` group; by default, all ranks.
    """

    # Or GradScaler would call step even after an overflow.
    _step_supports_amp_scaling = False
    param_groups, state, defaults = map(_of_the_wrapped, ("param_groups", "state", "defaults"))
    _node: Node | None
    _pickled: states.State | None  # until a copy has found its ranks

    def __init__(
        self,
        model: nn.Module,
        optimizer: Optimizer,
        comm_prob: float,
        *,
        topology: str = "ring",
        algorithm: str = "proxskip",
        chi: float | None = None,
        compress: str = "none",
        comm: Any = None,
        seed: int = 0,
        outer_momentum: float = 0.0,
        outer_lr: float = 1.0,
    ) -> None:
        # No super().__init__: the groups and the state are those of the wrapped optimizer.
        self.__setstate__({"optimizer": optimizer, "_model": model, "_is_on_all": comm is None})
        given = comm_prob, str(topology), algorithm, chi, compress, seed, outer_momentum, outer_lr
        self._connect(comm, lambda: Rule(*given))

    def _connect(self, comm: Any, checked: Callable[[], Rule]) -> None:
        model, optimizer, world = self._model, self.optimizer, private_world(comm)
        group, closing = Group(world), ExitStack()
        if world:
            _close_dropped(world)
            closing.callback(world.free)
        try:
            with group.together():
                require(
                    isinstance(model, nn.Module) and isinstance(optimizer, Optimizer),
                    "Decentralized takes a torch.nn.Module, and then its optimizer.",
                )
                rule = checked()
            self._rule = rule = replace(rule, seed=group.broadcast(int(rule.seed)))
            plain = {
                n: v if isinstance(v, str) else float(1 if v is None else v)
                for n, v in asdict(rule).items()
            }
            plain["seed"] = rule.seed
            self._settings = plain | {"rank": group.rank, "ranks": group.size}
            if not world:
                return
            group.check_same(plain)
            start_alike(group, model, optimizer)
            network = closing.enter_context(Network(group, rule.topology, rule.seed))
            least = network.layout.spectrum.least_chi
            require(
                (rule.chi or 1) >= 0.999 * least,
                f"chi={rule.chi} is unstable here. Use {least:.4g} or more.",
            )
        except EXPECTED:
            closing.close()
            raise
        self._node = Node(world, network, model, optimizer, rule)
        self._node.bytes["setup"] = group.total_sent()
        closing.callback(self._node.lockstep.close)
        closing.callback(self._node.lockstep.meet, JOIN, 0)  # first, since a round may be under way
        _open.append((world, weakref.ref(self), closing))

    def _joined(self) -> Node | None:
        """A pickle holds no ranks, so a copy finds them when it first needs them. Collective."""
        if (pickled := self._pickled) is not None:
            require(
                self._is_on_all,
                "a copy of this optimizer cannot know its comm. Wrap it anew, and load its state.",
            )
            self._pickled, rule = None, self._rule
            self._connect(None, lambda: rule)
            if self._node:
                self._load(self.optimizer.state_dict() | {states.KEY: pickled})
        return self._node

    def __getattr__(self, name: str) -> Any:
        if name == "optimizer":
            raise AttributeError(name)
        return getattr(self.optimizer, name)

    def __getstate__(self) -> dict[str, Any]:
        names = ("optimizer", "_model", "_is_on_all", "_rule", "_settings")
        return {name: vars(self)[name] for name in names} | {"_pickled": self._own_state()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        fresh = {name: OrderedDict[int, Any]() for name in _HOOKS} | {
            "_node": None,
            "_pickled": None,
        }
        for name, value in (fresh | state).items():
            setattr(self, name, value)

    def __repr__(self) -> str:
        return f"Decentralized({self.optimizer!r})"

    @property
    def rank(self) -> int:
        return int(self._settings["rank"])

    @property
    def rounds(self) -> int:
        return self._node.rounds if self._node else 0

    @property
    def bytes(self) -> dict[str, int]:
        """By account, summed over all ranks. Reading it sends nothing."""
        return dict(self._node.bytes) if self._node else dict.fromkeys(ACCOUNTS, 0)

    def zero_grad(self, set_to_none: bool = True) -> None:
        self.optimizer.zero_grad(set_to_none)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        self.optimizer.add_param_group(param_group)

    def step(self, *args: Any, **kwargs: Any) -> Any:
        """Take the optimizer's step, add the correction, and perhaps take a round."""
        if torch.compiler.is_compiling():
            return torch.compiler.disable(self._step)(args, kwargs)
        return self._step(args, kwargs)

    def _step(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        for hook in self._optimizer_step_pre_hooks.values():
            (_, *rest), kwargs = hook(self, (self, *args), kwargs) or ((self, *args), kwargs)
            args = tuple(rest)
        if node := self._joined():
            with node.lockstep.lock:
                node.enlist()
                loss = node.offsets.step(*args, **kwargs)
                node.count_step()
        else:
            loss = self.optimizer.step(*args, **kwargs)
        for hook in self._optimizer_step_post_hooks.values():
            hook(self, (self, *args), kwargs)
        return loss

    def join(self) -> None:
        """Wait for all ranks, taking part in the rounds of those with more batches. Collective."""
        if node := self._joined():
            node.meet(JOIN)

    def averaged(self) -> AbstractContextManager[None]:
        """Within it the model holds the mean over all nodes, and then its own again. Collective."""
        return node.averaged() if (node := self._joined()) else nullcontext()

    def _own_state(self) -> states.State:
        with self._node.lockstep.lock if self._node else nullcontext():
            parts = self.optimizer, Buffers(self._model), self._node, self._settings
            return self._pickled or states.saved(*parts)

    def state_dict(self) -> dict[str, Any]:
        """This rank's, with its own weights and correction."""
        for hook in self._optimizer_state_dict_pre_hooks.values():
            hook(self)
        state = self.optimizer.state_dict() | {states.KEY: self._own_state()}
        for hook in self._optimizer_state_dict_post_hooks.values():
            state = hook(self, state) or state
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Collective."""
        state = dict(state_dict)
        for hook in self._optimizer_load_state_dict_pre_hooks.values():
            state = hook(self, state) or state
        self._joined()
        self._load(state)
        for hook in self._optimizer_load_state_dict_post_hooks.values():
            hook(self)

    def _load(self, state: dict[str, Any]) -> None:
        with self._node.lockstep.lock if self._node else nullcontext():
            states.load(state, self.optimizer, Buffers(self._model), self._node, self._settings)


def _close_dropped(world: World) -> None:
    """Free the communicators of earlier wrappers that every rank has let go of. Collective."""
    earlier = [each for each in _open if each[0].members == world.members and not each[0].has_ended]
    in_use = Group(world).unbilled().max([0, *(int(each[1]() is not None) for each in earlier)])
    for each, is_used in zip(earlier, in_use[1:], strict=True):
        if not is_used:
            _open.remove(each)
            each[2].close()
