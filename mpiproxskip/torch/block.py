"""Parameters that travel as one vector, with all that a node keeps for them."""

from collections.abc import Sequence
from itertools import accumulate, groupby

import torch
from torch import Tensor

from .mixing import Mixer
from .rule import Rule
from .tensors import buckets, pieces, wide_type


class Block:
    """All nodes must hold the same values when it is made."""

    def __init__(self, members: Sequence[tuple[Tensor, int]], rule: Rule, mixer: Mixer) -> None:
        """``members`` are parameters, each with the number of its group."""
        self.parameters, self._rule, self._mixer = [p for p, _ in members], rule, mixer
        starts = [*accumulate((p.numel() for p in self.parameters), initial=0)]
        rows = {"correction": rule.corrects, "copies": mixer.copies_needed()}
        rows |= dict.fromkeys(("anchor", "travel"), rule.has_outer_step)
        dtype, device = wide_type(self.parameters), self.parameters[0].device
        self.kept = {
            name: torch.zeros(int(count), starts[-1], dtype=dtype, device=device)
            for name, count in rows.items()
        }
        self._groups = []  # the number, the span, the parameters and their corrections
        views = pieces(self.kept["correction"][0], self.parameters) if rule.corrects else []
        for number, run in groupby(range(len(members)), lambda at: members[at][1]):
            first, last = min(places := [*run]), max(places) + 1
            own = self.parameters[first:last], views[first:last]
            self._groups.append((number, slice(starts[first], starts[last]), *own))
        self.restart()

    def restart(self) -> None:
        self.kept["travel"].zero_()
        if len(self.kept["copies"]) or self._rule.has_outer_step:
            for span, x in buckets(self.parameters, writes=False):
                self.kept["copies"][:, span] = self.kept["anchor"][:, span] = x

    def correct(self, rates: Sequence[float], steps: int = 1) -> None:
        """x −= lr · h, which needs no knowledge of the optimizer."""
        for number, _, parameters, corrections in self._groups:
            pairs = [
                pair for pair in zip(parameters, corrections, strict=True) if pair[0].requires_grad
            ]
            if pairs:
                targets = [p.data for p, _ in pairs]
                sources = [h if h.device == p.device else h.to(p.device) for p, h in pairs]
                torch._foreach_add_(targets, sources, alpha=-steps * rates[number])

    def take_round(self, mixing: float, gains: Sequence[float]) -> None:
        """Collective."""
        rule, kept = self._rule, self.kept
        for span, x in buckets(self.parameters):
            if rule.has_outer_step:
                anchor, travel = kept["anchor"][0, span], kept["travel"][0, span]
                x.lerp_(anchor, 1 - rule.outer_lr).add_(travel, alpha=rule.outer_momentum)
            copies = kept["copies"][:, span] if rule.bits else None
            move = self._mixer.disagreement(x, copies).mul_(mixing)
            x -= move.masked_fill_(x.isinf(), 0)
            if rule.corrects:  # a NaN must not outlive the weights that had it
                self._learn(span, move.nan_to_num_(0, 0, 0), gains)
            if rule.has_outer_step:
                torch.sub(x, anchor, out=travel)
                anchor.copy_(x)

    def shrink(self, parameters: Sequence[Tensor], factor: float) -> None:
        """Their corrections."""
        chosen = {*map(id, parameters)}
        for _, _, own, corrections in self._groups:
            for parameter, correction in zip(own, corrections, strict=True):
                if id(parameter) in chosen:
                    correction.mul_(factor)

    def recentre(self, rates: Sequence[float], inverses: Sequence[float]) -> None:
        """Make the nodes' lr · h add up to zero again. Collective."""
        for span, pull in buckets([self.kept["correction"]], writes=False):
            for number, part in self._parts(span):
                pull[part] *= rates[number]
            self._learn(span, -self._mixer.mean(pull), inverses)

    def _learn(self, span: slice, move: Tensor, gains: Sequence[float]) -> None:
        for number, part in self._parts(span):
            self.kept["correction"][0, span][part].add_(move[part], alpha=gains[number])

    def _parts(self, span: slice) -> list[tuple[int, slice]]:
        """Each group's place in that bucket."""
        return [
            (number, slice(max(own.start - span.start, 0), own.stop - span.start))
            for number, own, _, _ in self._groups
            if own.stop > span.start and own.start < span.stop
        ]
