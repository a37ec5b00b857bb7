"""What a run was given beyond its method's published rule, for every table and legend."""

from collections.abc import Sequence
from typing import Any


def given_to(summaries: Sequence[dict[str, Any]]) -> str:
    """Over the seeds of one case."""
    every, first = [summary["parameters"] for summary in summaries], summaries[0]
    aids = {
        "preconditioning": any(each["precondition"] != "none" for each in every),
        "acceleration": any(each.get("accelerate", "none") != "none" for each in every),
        "restarts": any(each.get("restarts_at_mean") for each in every),
    }
    words, asked = (
        [name for name, is_given in aids.items() if is_given],
        first["identity"]["options"],
    )
    if first.get("tuned"):
        words.append("tuned step")
    elif asked["step_size"] or asked["step_scale"] != 1:
        words.append("chosen step")
    elif every[0]["step_size"]:
        words.append("default step")
    return ", ".join(words) or "nothing"
