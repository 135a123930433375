"""For the contract suite: ``run`` is each of two gloo ranks, which save what they saw."""

import os
import sys

import torch
from lightning import Callback, Trainer
from modules import CASES, arguments, build, call, swapped
from torch import distributed, nn

import torchpolar as tp


class Scaled(nn.Module):
    """A module of ours within a model that has a weight of its own."""

    def __init__(self, name):
        super().__init__()
        self.name, self.inner, self.gain = name, build(name), nn.Parameter(torch.ones(()))

    def forward(self, *given):
        if isinstance(self.inner, tp.learning.NeuralPolarDecoder):  # only its loss has gradients
            return self.gain * self.inner.loss(*given, torch.zeros_like(*given)).sum()
        inner = getattr(self.inner, "soft", self.inner)
        return (self.gain * call(self.name, inner, *given)).square().sum()


def gradients(model, name, rank):
    model.zero_grad()
    for _ in range(2):  # DDP notices an unused weight only in the next step
        model(*arguments(name, seed=rank)).backward()
    return torch.cat(
        [parameter.grad.flatten() for parameter in model.parameters() if parameter.requires_grad]
    )


WRAPPED = [name for name in CASES if name != "DecoderTraining"]


class Batches(Callback):
    def __init__(self):
        self.noise = []

    def on_train_batch_start(self, trainer, module, batch, index):
        self.noise.append(batch.y - batch.x)


def run(rank, folder):
    torch.set_num_threads(1)
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    # The ranks meet through a file, so nothing listens on the port that Lightning is told.
    os.environ.update(
        GLOO_SOCKET_IFNAME=loopback, LOCAL_RANK=str(rank), MASTER_ADDR="127.0.0.1", MASTER_PORT="1"
    )
    distributed.init_process_group("gloo", (folder / "store").as_uri(), rank=rank, world_size=2)
    found = {
        name: gradients(nn.parallel.DistributedDataParallel(Scaled(name)), name, rank) for name in WRAPPED
    }

    torch.manual_seed(rank)
    training, batches = tp.learning.DecoderTraining(swapped(tp.MultistageDecoder)), Batches()
    data = tp.learning.LatticeData(training.lattice, 1.0, batch_size=16, batches=3, val_batches=1, seed=0)
    trainer = Trainer(
        accelerator="cpu",
        strategy="ddp",
        devices=2,
        max_epochs=1,
        logger=False,
        enable_progress_bar=False,
        callbacks=batches,
        default_root_dir=folder,
    )
    trainer.fit(training, data)
    found["noise"] = torch.stack(batches.noise)
    found["weights"] = nn.utils.parameters_to_vector(training.parameters())
    found["val_wer"] = trainer.callback_metrics["val_wer"]
    torch.save(found, folder / f"{rank}.pt")
    distributed.destroy_process_group()
