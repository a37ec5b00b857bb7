"""The cases of a comparison: every combination of the listed values that can run."""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..algorithms import METHODS, Unsuited, algorithm_named, all_names
from ..algorithms.base import Method
from ..errors import require
from ..plugins.choices import settable
from .settings import Settings, kinds_of

VARIED = (
    *("algorithm", "topology", "comm_prob", "local_steps", "step_size", "step_scale", "chi"),
    *("batch_size", "noise_variance", "variance_reduction", "precondition", "compress"),
    *("accelerate", "link_loss", "senders", "cohort", "gossip_steps", "link"),
)
ITERATIONS = 20_000


@dataclass(frozen=True)
class Case:
    name: str
    settings: Settings

    @property
    def slug(self) -> str:
        return re.sub(r"[^\w.=]+", "-", self.name).strip("-.") or "case"


def cases_of(
    values: Mapping[str, Any], named: Sequence[Mapping[str, Any]], target: float
) -> tuple[list[Case], dict[str, str]]:
    """For each named case, or else for the values alone; and why any are left out."""
    defaults = {
        "iterations": ITERATIONS,
        "tol": target / 10,
        "algorithm": ("proxskip",) if named else tuple(METHODS),
    }
    given = {name: value for name, value in values.items() if value not in (None, ())}
    cases, skipped, unused = list[Case](), dict[str, str](), set[str]()
    for own in named or [{}]:
        common = {**defaults, **given, **own, "reference": True}
        common["set"] = {**given.get("set", {}), **own.get("set", {})}
        unused |= common["set"].keys()
        for details, chosen in _combinations(common, "name" in own):
            name = " ".join([own["name"], *details] if "name" in own else details)
            try:
                case = Case(name, Settings.from_options(chosen))
            except Unsuited as reason:
                skipped[name] = str(reason)
                continue
            case.settings.refuse_cv("compare")
            cases += [case] * (case not in cases)
    require(cases, f"no case can run: {' '.join(dict.fromkeys(skipped.values()))}")
    unused -= {name for case in cases for name, _ in case.settings.method.set}
    require(
        not unused or skipped,
        f"--set {min(unused, default='')} is no option of any case. Correct it, or leave it out.",
    )
    require(
        len({case.slug.casefold() for case in cases}) == len(cases),
        "two cases would share a folder. Give each [[case]] a name of its own.",
    )
    return cases, skipped


def _combinations(
    common: dict[str, Any], is_named: bool
) -> Iterator[tuple[list[str], dict[str, Any]]]:
    """The words that tell each from the others, and its options."""
    listed = [n for each in common["algorithm"] for n in (all_names() if each == "all" else [each])]
    axes = {
        n: dict.fromkeys(listed if n == "algorithm" else common[n]) for n in VARIED if n in common
    }
    for chosen in _product(axes):
        about = chosen["algorithm"], bool(common.get("neighbours_only"))
        chosen = {name: value for name, value in chosen.items() if _applies(name, *about)}
        details = [chosen["algorithm"]] * (len(axes["algorithm"]) > 1 or not is_named)
        details += [
            f"{name.replace('_', '-')}={value}"
            for name, value in chosen.items()
            if len(axes[name]) > 1 and name != "algorithm"
        ]
        options = common | dict.fromkeys(axes) | chosen
        options["topology"] = options.get("topology") or next(iter(axes.get("topology", [])), None)
        known = {name for kind in kinds_of(options) for name in settable(kind)}
        own = {name: dict.fromkeys(each) for name, each in common["set"].items() if name in known}
        for choices in _product(own):
            more = [f"{name}={value}" for name, value in choices.items() if len(own[name]) > 1]
            yield [*details, *more], options | {"set": choices}


def _product(axes: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    return (dict(zip(axes, each, strict=True)) for each in itertools.product(*axes.values()))


def _applies(option: str, algorithm: str, neighbours_only: bool) -> bool:
    """A method is one case over all values of an option that does not."""
    kind = algorithm_named(algorithm)
    if option in ("algorithm", "link") or (option == "topology" and neighbours_only):
        return True
    is_worth_a_reason = option == "compress" and issubclass(kind, Method)
    return kind.takes(option) or is_worth_a_reason
