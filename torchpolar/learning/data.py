"""Fresh noisy lattice points for every training step."""

import copy
import random
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from lightning import LightningDataModule
from torch import Tensor, nn
from torch.utils.data import DataLoader, IterableDataset, get_worker_info

from torchpolar import _checks
from torchpolar.channels import AWGN, AdditiveChannel
from torchpolar.lattice import ConstructionD
from torchpolar.simulation.chunks import chunk_generator
from torchpolar.simulation.links import Point, link_for

MAX_BATCH_VALUES = 2**30


class Batch(NamedTuple):
    """Sent points and received vectors, ``[frames, n]``, and the σ that the decoder is told."""

    x: Tensor
    y: Tensor
    sigma: float | Tensor


class LatticeData(LightningDataModule):
    """Draws each batch from a seed of its own, made from ``seed``, the rank and the batch's number.

    So no training batch comes twice, ranks and workers never share noise, and a resumed run goes on with
    the batches that it would have had. Validation uses other frames, the same ones in every epoch.

    Args:
        lattice: The lattice whose random points are sent.
        vnr_db: The VNR in training, or a range from which each batch draws one.
        channel: Makes the channel from σ, as in ``simulate``.
        batch_size: The frames in a batch, on each rank.
        batches: The training batches in an epoch.
        val_vnr_db: The VNR in validation. The default is the middle of ``vnr_db``.
        val_batches: The validation batches, on each rank.
        seed: The default is the seed that torch was last given, as by ``seed_everything``.
        num_workers: With none, batches are drawn on the training device. Workers draw on the CPU.

    >>> from torchpolar import barnes_wall
    >>> x, y, sigma = next(iter(LatticeData(barnes_wall(8), 3.0, batch_size=5).train_dataloader()))
    >>> y.shape
    torch.Size([5, 8])
    """

    def __init__(
        self,
        lattice: ConstructionD,
        vnr_db: float | Sequence[float],
        *,
        channel: Callable[[float], AdditiveChannel] = AWGN,
        batch_size: int = 256,
        batches: int = 200,
        val_vnr_db: float | None = None,
        val_batches: int = 20,
        seed: int | None = None,
        num_workers: int = 0,
    ) -> None:
        super().__init__()
        self.lattice = _checks.instance("lattice", lattice, ConstructionD)
        ends = [
            _checks.real("vnr_db", v) for v in (vnr_db if isinstance(vnr_db, list | tuple) else [vnr_db] * 2)
        ]
        if len(ends) != 2 or ends[0] > ends[1]:
            raise ValueError(f"vnr_db must be a number or a range [low, high], got {vnr_db}")
        self.vnr_db = ends[0], ends[1]
        self.val_vnr_db = sum(ends) / 2 if val_vnr_db is None else _checks.real("val_vnr_db", val_vnr_db)
        if isinstance(channel, nn.Module) or not callable(channel) or hasattr(channel(0.25), "llr"):
            raise TypeError(f"channel must make a lattice's channel from σ, such as tp.AWGN, got {channel!r}")
        self.channel = channel
        self.batch_size = _checks.integer("batch_size", batch_size, 1, MAX_BATCH_VALUES // lattice.n)
        self.batches = _checks.integer("batches", batches, 1)
        self.val_batches = _checks.integer("val_batches", val_batches, 1)
        self.num_workers = _checks.integer("num_workers", num_workers)
        self._training = _Progress(torch.initial_seed() if seed is None else _checks.integer("seed", seed))

    def train_dataloader(self) -> DataLoader:
        return self._loader("training", self._training, self.vnr_db, self.batches)

    def val_dataloader(self) -> DataLoader:
        vnr_db = self.val_vnr_db, self.val_vnr_db
        return self._loader("validation", _Progress(self._training.seed), vnr_db, self.val_batches)

    def _loader(
        self, split: str, progress: "_Progress", vnr_db: tuple[float, float], count: int
    ) -> DataLoader:
        trainer = self.trainer
        device = trainer.strategy.root_device if trainer and not self.num_workers else torch.device("cpu")
        double = trainer is not None and trainer.precision == "64-true"
        stream = _Stream(
            copy.deepcopy(self.lattice).to(device),
            self.channel,
            vnr_db,
            torch.empty(self.batch_size, 0, dtype=torch.float64 if double else torch.float32, device=device),
            f"{split} {trainer.global_rank if trainer else 0}",
            progress,
            count,
        )
        # Its own generator keeps the loader from moving torch's global one.
        return DataLoader(stream, batch_size=None, num_workers=self.num_workers, generator=torch.Generator())

    def on_after_batch_transfer(self, batch: Batch, dataloader_idx: int) -> Batch:
        if self.trainer is not None and self.trainer.training:
            self._training.used += 1
        return batch

    def state_dict(self) -> dict[str, Any]:
        return {"seed": self._training.seed, "used": self._training.used}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._training.seed, self._training.used = state_dict["seed"], state_dict["used"]


@dataclass
class _Progress:
    seed: int
    used: int = 0  # batches that were trained on, which may be fewer than workers have drawn


@dataclass(eq=False)
class _Stream(IterableDataset):
    """An epoch: the next ``count`` batches, shared out among the workers."""

    lattice: ConstructionD
    channel: Callable[[float], AdditiveChannel]
    vnr_db: tuple[float, float]
    like: Tensor  # [batch_size, 0], with the dtype and device of a batch
    name: str
    progress: _Progress
    count: int

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Batch]:
        worker, key = get_worker_info(), f"{self.progress.seed} {self.name}"
        numbers = range(self.progress.used, self.progress.used + self.count)
        for number in numbers[worker.id :: worker.num_workers] if worker else numbers:
            sigma = self.lattice.sigma_at(random.Random(f"{key} {number}").uniform(*self.vnr_db))
            generator = chunk_generator(key, number, self.like.device)
            point = Point(self.channel(sigma), sigma, key)
            x, y, told = link_for(self.lattice).draw(point, len(self.like), generator, self.like)
            yield Batch(x, y, sigma if told is None else told)
