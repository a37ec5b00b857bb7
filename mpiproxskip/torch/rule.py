"""The wrapper's arguments, checked, and the constants of a round that follow from them."""

from dataclasses import dataclass

from ..errors import require
from ..network.compressors import compressor_for, is_packed
from ..network.kernels.packing import bits_of
from ..network.topologies import SERVER
from ..options import MethodOptions, check_choice, check_number

FADES_BELOW = 0.1  # of the highest rate so far
CAUTION = 1.25  # outer momentum makes a correction go 1/(1 − β) times as far, and late


@dataclass(frozen=True)
class Rule:
    comm_prob: float
    topology: str
    algorithm: str
    chi: float | None
    compress: str
    seed: int
    outer_momentum: float
    outer_lr: float

    def __post_init__(self) -> None:
        MethodOptions.pick(vars(self))
        require(self.comm_prob, "give comm_prob, the chance of a round after a step.")
        check_choice("algorithm", self.algorithm, ("proxskip", "led", "local-dsgd"))
        check_number("outer_lr", self.outer_lr, positive=True)
        check_number("outer_momentum", self.outer_momentum, most=0.99)
        require(self.topology != SERVER, "there is no server. Use topology='allreduce'.")
        compressor_for(self.compress)
        require(
            self.compress == "none" or is_packed(self.compress),
            f"compress must be none, float32 or quantize:BITS here, not {self.compress!r}.",
        )
        require(
            self.compress == "none" or (self.corrects and self.topology != "allreduce"),
            "compress works with proxskip on a graph, such as topology='complete'.",
        )

    @property
    def corrects(self) -> bool:
        return self.algorithm != "local-dsgd"

    @property
    def has_outer_step(self) -> bool:
        return bool(self.outer_momentum) or self.outer_lr != 1

    @property
    def bits(self) -> int:
        return 0 if self.compress == "none" else bits_of(self.compress)

    def mixing(self, least_chi: float, is_adaptive: bool) -> float:
        """The share of (I − W)x by which a round moves x."""
        return 0.5 / (self.chi or (least_chi if is_adaptive else 1)) if self.corrects else 1.0

    @property
    def gain(self) -> float:
        """By which lr · h takes up that move."""
        return self.comm_prob * (1 - self.outer_momentum) ** CAUTION / max(self.outer_lr, 1)

    @property
    def steps_between_shares(self) -> float:
        """Of second moments, which then add about an eighth to the gossip's bytes."""
        return min(4 * 32 / (self.bits or 32) / self.comm_prob, 100)


def inverse(rate: float, highest: float) -> float:
    """The nodes' disagreement outlasts the steps that made it, so 1/lr would explode near zero."""
    return rate and rate / max(rate, FADES_BELOW * highest) ** 2
