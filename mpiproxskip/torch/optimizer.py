"""The wrapper that users see."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from torch import nn
from torch.optim import Optimizer

from ..errors import require
from ..network.compressors import compressor_for, is_packed
from ..network.network import Network
from ..network.topologies import SERVER
from ..options import MethodOptions, check_choice
from ..parallel.failure import abort_on_exceptions
from ..parallel.group import Group
from ..parallel.mpi import MPITransport
from ..parallel.runtime import Communicator, default_comm
from ..parallel.transport import ACCOUNTS
from .gains import CORRECTABLE
from .lockstep import JOIN
from .node import Node
from .tensors import assign, start_alike

FORMAT_VERSION = 1
KEY = "decentralized"  # in the state_dict


class Decentralized(Optimizer):  # type: ignore[misc]
    """Trains one model on all ranks' data, with the user's own optimizer and loop.

    Building one is collective, and gives every rank the weights of rank 0. After each ``step`` a
    shared coin decides whether the neighbours average. In a plain process it only passes calls on.
    """

    # Or GradScaler would leave the unscaling to a fused step, which comes after the correction.
    _step_supports_amp_scaling = False
    _settings: dict[str, Any]  # that a saved state must match

    def __init__(
        self,
        model: nn.Module,
        optimizer: Optimizer,
        comm_prob: float,
        *,
        topology: str = "ring",
        algorithm: str = "proxskip",
        chi: float = 1.0,
        compress: str = "none",
        comm: "Communicator | None" = None,
        seed: int = 0,
    ) -> None:
        # No super().__init__: the groups, state and hooks are those of the wrapped optimizer.
        given, comm = dict(locals()), default_comm() if comm is None else comm
        self.optimizer, self._node = optimizer, None
        if comm is None or comm.size == 1:
            _checked(given, ranks=1)
            return
        group = Group(world := MPITransport(comm).duplicate())
        abort_on_exceptions(world)
        with group.together():
            options = _checked(given, group.size)
        options = replace(options, seed=group.broadcast(int(seed)))
        self._settings = {"topology": str(topology), "algorithm": algorithm, "compress": compress}
        self._settings |= {"comm_prob": float(comm_prob), "chi": float(chi), "seed": options.seed}
        group.check_same(self._settings)
        start_alike(group, model, optimizer)
        network = Network(group, str(topology), options.seed)
        least = network.layout.spectrum.least_chi
        require(chi >= 0.999 * least, f"chi={chi} is unstable here. Use {least:.4g} or more.")
        self._node = Node(world, network, model, optimizer, options)
        self._node.bytes["setup"] = group.total_sent()
        self._settings |= {"rank": group.rank, "ranks": group.size}

    def __getattr__(self, name: str) -> Any:
        if name == "optimizer":
            raise AttributeError(name)
        return getattr(self.optimizer, name)

    def __getstate__(self) -> dict[str, Any]:
        return {"optimizer": self.optimizer, "_node": self._node}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.optimizer, self._node = state["optimizer"], state["_node"]

    def __repr__(self) -> str:
        return f"Decentralized({self.optimizer!r})"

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

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Add the correction to the gradients, take the optimizer's step, and perhaps a round."""
        node = self._node
        if node is None:
            return self.optimizer.step(closure)
        node.enlist()

        def corrected() -> Any:
            loss = closure and closure()
            node.correct_gradients()
            return loss

        if closure is None:
            node.correct_gradients()
        loss = self.optimizer.step(closure and corrected)
        node.count_step()
        return loss

    def join(self) -> None:
        """Wait for all ranks, taking part in the rounds of those with more batches. Collective."""
        if self._node:
            self._node.meet(JOIN)

    @contextmanager
    def averaged(self) -> Iterator[None]:
        """Within it the model holds the mean over all nodes, and then its own again. Collective."""
        if self._node is None:
            yield
            return
        mean = self._node.mean_tensors()
        own = [tensor.detach().clone() for tensor in self._node.own_tensors()]
        assign(self._node.own_tensors(), mean)
        try:
            yield
        finally:
            assign(self._node.own_tensors(), own)

    def state_dict(self) -> dict[str, Any]:
        """This rank's, with its own weights and correction. Every rank saves its own."""
        state = self.optimizer.state_dict()
        if self._node:
            about = {"format_version": FORMAT_VERSION, "settings": self._settings}
            state[KEY] = about | self._node.state()
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Collective."""
        node, saved = self._node, state_dict.get(KEY)
        if node:
            with node.group.together():
                if saved:
                    self._check_is_own(saved)
                    node.check_fits(saved)
            node.group.check_same(
                {"the number of rounds in the state": saved and saved["counts"][1]}
            )
        self.optimizer.load_state_dict({k: v for k, v in state_dict.items() if k != KEY})
        if node and saved:
            node.restore(saved)

    def _check_is_own(self, saved: dict[str, Any]) -> None:
        require(
            saved["format_version"] <= FORMAT_VERSION,
            "this state was saved by a later release. Upgrade mpiproxskip.",
        )
        for name, now in self._settings.items():
            require(
                saved["settings"][name] == now,
                f"this state was saved with {name} {saved['settings'][name]!r}, and is loaded "
                f"with {now!r}. Each rank must save and load its own, under the same settings.",
            )


def _checked(given: dict[str, Any], ranks: int) -> MethodOptions:
    model, optimizer, options = given["model"], given["optimizer"], MethodOptions.pick(given)
    require(
        isinstance(model, nn.Module) and isinstance(optimizer, Optimizer),
        "Decentralized takes a torch.nn.Module, and then its optimizer.",
    )
    require(options.comm_prob, "give comm_prob, the chance of a round after a step.")
    check_choice("algorithm", options.algorithm, ("proxskip", "local-dsgd"))
    require(given["topology"] != SERVER, "there is no server. Use topology='allreduce'.")
    corrects = options.algorithm == "proxskip"
    compressor_for(options.compress)
    require(
        options.compress == "none" or is_packed(options.compress),
        f"compress must be none, float32 or quantize:BITS here, not {options.compress!r}.",
    )
    require(
        options.compress == "none" or (corrects and given["topology"] != "allreduce"),
        "compress works with proxskip on a graph, such as topology='complete'.",
    )
    require(
        isinstance(optimizer, CORRECTABLE) or not corrects or ranks == 1,
        f"the correction is known for SGD, Adam and AdamW, not for {type(optimizer).__name__}. "
        "Use one of those, or algorithm='local-dsgd'.",
    )
    return options
