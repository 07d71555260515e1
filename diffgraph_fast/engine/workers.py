"""Shares anchors out over `torch.distributed` workers, and merges their statistics."""

import atexit
import os
import weakref
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ..helpers import storage
from ..kernels.interface import Fold

# A level can take one worker hours longer than another.
_PATIENCE = timedelta(days=7)
_WAITING_ROOMS: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def _waiting_room() -> Any:
    """A gloo group in which workers wait for each other. Unlike NCCL, it sees at once that one has died."""
    if (world := dist.group.WORLD) not in _WAITING_ROOMS:
        _WAITING_ROOMS[world] = dist.new_group(backend="gloo", timeout=_PATIENCE)
    return _WAITING_ROOMS[world]


class Alone:
    """A job with no other workers. Every worker must make each of these calls, in the same order."""

    rank, size = 0, 1

    def share(self, anchors: slice) -> slice:
        count = anchors.stop - anchors.start
        return slice(*(anchors.start + count * rank // self.size for rank in (self.rank, self.rank + 1)))

    def add_up(self, parts: Tensor) -> Tensor:
        """The sum over the workers, in place."""
        return parts

    def total(self, count: int) -> int:
        return count

    def as_the_first(self, pairs: Tensor) -> Tensor:
        """The first worker's `pairs`, (P, 2)."""
        return pairs

    def true_for_all(self, flags: list[bool]) -> list[bool]:
        return flags

    def merge(self, fold: Fold, total: int) -> None:
        """Turn each worker's `fold` into that of all `total` anchors."""


class Workers(Alone):
    """The default process group, which is started from torchrun's environment if need be."""

    def __init__(self, device: torch.device) -> None:
        if not dist.is_available():
            raise RuntimeError("distributed=True needs a build of torch with torch.distributed")
        if not dist.is_initialized():
            if "RANK" not in os.environ:
                raise RuntimeError(
                    "distributed=True needs a process group: start the program with torchrun, "
                    "or call torch.distributed.init_process_group first"
                )
            dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
            atexit.register(lambda: dist.destroy_process_group() if dist.is_initialized() else None)
        self.rank, self.size = dist.get_rank(), dist.get_world_size()
        self._device, self._room = device, _waiting_room()

    def add_up(self, parts: Tensor) -> Tensor:
        if parts.numel():
            self._reduce(parts, dist.ReduceOp.SUM)
        return parts

    def total(self, count: int) -> int:
        return int(self.add_up(torch.tensor(count, device=self._device)))

    def as_the_first(self, pairs: Tensor) -> Tensor:
        length = self.total(len(pairs) * (self.rank == 0))
        return self.add_up(pairs.contiguous() if self.rank == 0 else pairs.new_zeros(length, 2))

    def check_same_job(self, identity: dict[str, Any]) -> None:
        codes = [int(storage.digest({}, value)[:15], 16) for value in identity.values()]
        extremes = torch.tensor([codes, [-code for code in codes]], device=self._device)
        self._reduce(extremes, dist.ReduceOp.MAX)
        for name, spread in zip(identity, extremes.sum(dim=0).tolist(), strict=True):
            if spread:
                raise ValueError(
                    f"the workers differ in their {name}: each must be given the whole, same job"
                )

    def true_for_all(self, flags: list[bool]) -> list[bool]:
        votes = torch.tensor(flags, dtype=torch.int64, device=self._device)
        self._reduce(votes, dist.ReduceOp.MIN)
        return votes.bool().tolist()

    def merge(self, fold: Fold, total: int) -> None:
        """By Chan's formula."""
        share = fold.count / total
        for mean in (fold.mean, fold.floor):
            self._reduce(mean.mul_(share), dist.ReduceOp.SUM)
        mean_abs = fold.mean_abs * share
        self._reduce(mean_abs, dist.ReduceOp.SUM)
        fold.m2_abs.add_(fold.mean_abs.sub_(mean_abs).square_(), alpha=fold.count)
        self._reduce(fold.m2_abs, dist.ReduceOp.SUM)
        fold.mean_abs, fold.count = mean_abs, total

    def _reduce(self, tensor: Tensor, operation: Any) -> None:
        try:
            dist.all_reduce(torch.zeros(1, device="cpu"), group=self._room)
            dist.all_reduce(tensor, operation)
        except RuntimeError as error:
            raise RuntimeError(
                f"lost contact with another worker; with a checkpoint folder the run can resume ({error})"
            ) from error
