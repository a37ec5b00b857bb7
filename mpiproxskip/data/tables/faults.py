"""One refusal for all that is wrong with a table, which ends with the flags that get past it."""

import shlex
from collections.abc import Sequence
from typing import NamedTuple

from ...errors import InputError

MOST_LISTED = 40
GAP_FIX = "--missing mean fills such cells in"


class Fault(NamedTuple):
    text: str
    drop: str | None = None  # the column that has to go
    flags: str = ""  # or else what mends it


def refusal(faults: Sequence[Fault]) -> InputError:
    names = [fault.drop for fault in faults if fault.drop is not None]
    lists = [",".join(name for name in names if "," not in name), *(n for n in names if "," in n)]
    flags = [f"--drop{'=' if each[0] == '-' else ' '}{shlex.quote(each)}" for each in lists if each]
    flags += dict.fromkeys(fault.flags for fault in faults if fault.flags)
    fix = f", or add: {' '.join(flags)}" if flags else "."
    if len(faults) == 1:
        return InputError(f"{faults[0].text}. Correct it{fix}")
    lines = [f"\n  {fault.text}" for fault in faults[:MOST_LISTED]]
    lines += [f"\n  and {len(faults) - MOST_LISTED:,} more"] * (len(faults) > MOST_LISTED)
    return InputError(
        f"{len(faults)} columns cannot be used as they are:{''.join(lines)}\nCorrect them{fix}"
    )
