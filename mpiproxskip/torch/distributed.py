"""The transport over ``torch.distributed``."""

import os
import socket
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import timedelta
from time import perf_counter
from typing import Any, NoReturn, Self

import numpy as np
import torch
from torch import Tensor, distributed

from ..arrays import Array
from ..errors import RunError
from ..parallel.counted import Counted
from ..parallel.transport import Letter, Operation, combiner

FOR_EVER = timedelta(days=365)  # a rank may wait long in join(), and we have our own limit
_OPERATIONS = {"sum": distributed.ReduceOp.SUM, "max": distributed.ReduceOp.MAX}


class TorchTransport(Counted):
    """On a new group of these ranks of the default one. Building one is collective among them."""

    def __init__(self, members: Sequence[int]) -> None:
        super().__init__()
        self.members, self.size = tuple(members), len(members)
        self.rank = self.members.index(distributed.get_rank())
        has_nccl = torch.cuda.is_available() and distributed.is_nccl_available()
        self.devices = ("cpu", "cuda") if has_nccl else ("cpu",)
        self._group = distributed.new_group(
            list(members),
            FOR_EVER,
            "cpu:gloo,cuda:nccl" if has_nccl else "gloo",
            use_local_synchronization=self.size < distributed.get_world_size(),
        )
        # gloo cannot look for a message without waiting for it, so nudges go through the store.
        self._store, self._nudges = (
            distributed.distributed_c10d._get_process_group_store(self._group),
            dict[int, int](),
        )
        hosts = [None] * self.size
        distributed.all_gather_object(hosts, socket.gethostname(), self._group)
        self.housemates = [rank for rank, host in enumerate(hosts) if host == hosts[self.rank]]

    def duplicate(self) -> Self:
        return type(self)(self.members)

    def free(self) -> None:
        distributed.destroy_process_group(self._group)

    def _swap(self, outgoing: Mapping[int, Any], incoming: Mapping[int, Any]) -> None:
        """Arrays, or tensors on one of its ``devices``."""
        calls = [
            distributed.P2POp(call, _tensor(each), self.members[rank], self._group)
            for call, buffers in ((distributed.irecv, incoming), (distributed.isend, outgoing))
            for rank, each in buffers.items()
            if each.nbytes
        ]
        with _reaching_all():
            for work in distributed.batch_isend_irecv(calls) if calls else ():
                work.wait()

    def _letters(self, outgoing: Mapping[int, bytes], sources: Sequence[int], tag: int = 0) -> Any:
        headers = {rank: np.zeros(2, np.int32) for rank in sources}
        self._swap({r: np.array([tag, len(v)], np.int32) for r, v in outgoing.items()}, headers)
        bodies = {rank: np.empty(length, np.uint8) for rank, (_, length) in headers.items()}
        self._swap({r: np.frombuffer(bytearray(v), np.uint8) for r, v in outgoing.items()}, bodies)
        return {rank: Letter(int(headers[rank][0]), bodies[rank].tobytes()) for rank in sources}

    def _post(self, outgoing: Mapping[int, bytes], tag: int) -> dict[int, Letter]:
        return self._letters(outgoing, [*outgoing], tag)

    def _gather(self, message: bytes) -> list[bytes]:
        if self.rank:
            self._letters({0: message}, [])
            return []
        return [
            message,
            *(each.payload for each in self._letters({}, range(1, self.size)).values()),
        ]

    def _scatter(self, messages: Sequence[bytes]) -> bytes:
        if self.rank:
            return self._letters({}, [0])[0].payload
        self._letters(dict(enumerate(messages[1:], 1)), [])
        return messages[0]

    def _reduce(self, values: Array, operation: Operation, to_all: bool) -> None:
        flat = values.reshape(-1)
        if isinstance(operation, str):
            with _reaching_all():
                distributed.all_reduce(torch.from_numpy(flat), _OPERATIONS[operation], self._group)
            return
        for message in self._gather(flat.tobytes())[1:]:
            flat[:] = combiner(operation)(flat, np.frombuffer(message, flat.dtype))
        self._broadcast(values)

    def _broadcast(self, values: Array) -> None:
        with _reaching_all():
            distributed.broadcast(_tensor(values), self.members[0], self._group)

    def _transpose(self, values: Array) -> None:
        others, own = [rank for rank in range(self.size) if rank != self.rank], values.copy()
        self._swap(*({rank: each[rank : rank + 1] for rank in others} for each in (own, values)))

    def _barrier(self) -> None:
        self._reduce(np.zeros(1), "max", to_all=True)

    # The rest is for ranks whose loops are not in step.

    def nudge_all(self, ranks: Sequence[int], tag: int) -> None:
        self._nudges[tag] = count = self._nudges.get(tag, 0) + 1
        self._store.set(f"nudges/{self.rank}/{tag}", str(count))

    def nudges(self, rank: int, tag: int, at_least: int = 0) -> int:
        key = f"nudges/{rank}/{tag}"
        return int(self._store.get(key)) if self._store.check([key]) else 0

    def begin_max(self, values: Array) -> Callable[[], bool]:
        self._note(2 * values.nbytes, perf_counter())
        work = distributed.all_reduce(
            torch.from_numpy(values), _OPERATIONS["max"], self._group, True
        )

        def is_done() -> bool:
            with _reaching_all():
                return work.is_completed() and work.wait()

        return is_done

    @property
    def has_ended(self) -> bool:
        try:
            distributed.get_backend(self._group)
        except (ValueError, RuntimeError):
            return True
        return False

    def abort(self, status: int) -> NoReturn:
        os._exit(status)  # and the launcher ends the others


def _tensor(buffer: Any) -> Tensor:
    return buffer if isinstance(buffer, Tensor) else torch.from_numpy(buffer.reshape(-1).view("B"))


@contextmanager
def _reaching_all() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise RunError(
            "another rank has ended or cannot be reached. If it ran out of batches, call join() "
            f"before destroy_process_group(). ({str(error).partition('. ')[0]})"
        ) from None
