"""Training a lattice decoder under Lightning."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from torchpolar import _checks, _tensors
from torchpolar.codes.encoding import messages
from torchpolar.codes.immutable import plan_of
from torchpolar.decoders import MultistageDecoder, SoftMultistageDecoder
from torchpolar.decoders.binary.soft_output import SoftOutputDecoder, training_loss
from torchpolar.decoders.lattice.levels import genie_aided_loss
from torchpolar.decoders.lattice.parts import checked_level_decoders, demapping, level_llrs
from torchpolar.lattice import ConstructionD
from torchpolar.learning import checkpoint
from torchpolar.learning.data import Batch


class DecoderTraining(LightningModule):
    """Trains any decoder ``(y, sigma) -> points`` on the batches of ``LatticeData``.

    The loss is the mean over frames of:

    - ``decoder.loss(y, sigma, x)``, if the decoder has that method;
    - for a ``SoftMultistageDecoder``, its ``cross_entropy``;
    - for a ``MultistageDecoder``, the sum of its trainable parts' losses, each given the true lower levels;
    - otherwise the squared distance from the output to x.

    It logs ``loss``, the word error rate ``val_wer`` of the rounded output, and ``val_wer_NAME`` for each
    baseline on the same frames. Its checkpoints open with ``load_decoder``.

    Args:
        decoder: A module with trainable parameters, which holds its lattice as ``.lattice``.
        baselines: Decoders by name. The default is ``{"sc": ...}``, multistage SC with exact box-plus.
        learning_rate: Adam's first rate. It falls along a cosine to zero at the end of the run.
    """

    def __init__(
        self,
        decoder: nn.Module,
        *,
        baselines: Mapping[str, nn.Module] | None = None,
        learning_rate: float = 1e-3,
    ) -> None:
        super().__init__()
        self.decoder = _checks.instance("decoder", decoder, nn.Module)
        lattice = _checks.instance("decoder.lattice", getattr(decoder, "lattice", None), ConstructionD)
        if not _trainable(decoder):
            raise ValueError(
                f"the {type(decoder).__name__} has no trainable parameters: give it a learned part"
            )
        if baselines is None:
            baselines = {"sc": MultistageDecoder(lattice, check_node="exact")}
        # A plain dict keeps them from the optimiser, DDP and the checkpoint.
        self.baselines = {
            name: _checks.instance(f"baseline {name!r}", b, nn.Module) for name, b in baselines.items()
        }
        for name, baseline in self.baselines.items():
            self._check_lattice(getattr(baseline, "lattice", lattice), f"baseline {name!r}")
        self.learning_rate = _checks.positive("learning_rate", learning_rate)

    @property
    def lattice(self) -> ConstructionD:
        """The decoder's lattice."""
        return _checks.instance("decoder.lattice", self.decoder.lattice, ConstructionD)

    def forward(self, y: Tensor, sigma: float | Tensor) -> Tensor:
        return self.decoder(y, sigma)

    def setup(self, stage: str) -> None:
        data = getattr(self.trainer, "datamodule", None)
        self._check_lattice(getattr(data, "lattice", self.lattice), "the data")

    def training_step(self, batch: Batch) -> Tensor:
        x, y, sigma = batch
        loss = _losses(self.decoder, y, sigma, x).mean()
        self.log("loss", loss, prog_bar=True, batch_size=len(x))
        return loss

    def on_validation_start(self) -> None:
        for baseline in self.baselines.values():
            baseline.to(self.device).eval()

    def validation_step(self, batch: Batch) -> None:
        x, y, sigma = batch
        decoders = {"val_wer": self.decoder} | {f"val_wer_{name}": b for name, b in self.baselines.items()}
        for name, decoder in decoders.items():
            wrong = (_tensors.output_of("the decoder", decoder(y, sigma), x.shape).round() != x).any(-1)
            self.log(name, wrong.float().mean(), prog_bar=True, batch_size=len(x), sync_dist=True)

    def configure_optimizers(self) -> Any:
        steps = self.trainer.estimated_stepping_batches
        steps = steps if steps > 0 else math.inf
        optimizer = torch.optim.Adam(self.parameters(), self.learning_rate)
        cosine = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: (1 + math.cos(math.pi * min(step / steps, 1))) / 2
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": cosine, "interval": "step"}}

    def on_save_checkpoint(self, saved: dict[str, Any]) -> None:
        saved[checkpoint.KEY] = checkpoint.header(self.decoder, self.lattice)

    def on_load_checkpoint(self, saved: dict[str, Any]) -> None:
        checkpoint.check_match(saved, self.decoder)

    def _check_lattice(self, lattice: ConstructionD, owner: str) -> None:
        if lattice.fingerprint() != self.lattice.fingerprint():
            raise ValueError(
                f"{owner} has another lattice (n={lattice.n}, k={lattice.k}) than the decoder "
                f"(n={self.lattice.n}, k={self.lattice.k})"
            )


def _trainable(module: nn.Module | None) -> bool:
    return module is not None and any(parameter.requires_grad for parameter in module.parameters())


def _losses(decoder: nn.Module, y: Tensor, sigma: float | Tensor, x: Tensor) -> Tensor:
    own: Callable[..., Tensor] | None = getattr(decoder, "loss", None)
    if own is not None:
        return own(y, sigma, x)
    if isinstance(decoder, SoftMultistageDecoder):
        return decoder.cross_entropy(y, sigma, x)
    if isinstance(decoder, MultistageDecoder):
        return _part_losses(decoder, y.to(_tensors.working_dtype(y)), _tensors.noise_level(sigma, y), x)
    estimate = _tensors.output_of("the decoder", decoder(y, sigma), x.shape)
    if not estimate.requires_grad:
        raise ValueError(
            f"the output of {type(decoder).__name__} has no gradient: decode with SoftMultistageDecoder "
            "while training, or define loss(y, sigma, x)"
        )
    return (estimate - x).square().sum(-1)


def _part_losses(decoder: MultistageDecoder, y: Tensor, sigma: Tensor, x: Tensor) -> Tensor:
    """A word is lost at the first level that fails, so each level trains with the true ones below it."""
    lattice = decoder.lattice
    parts = checked_level_decoders(decoder.level_decoders, lattice)

    def loss(level: int, llr: Tensor, word: Tensor) -> Tensor:
        total, code, part = llr.new_zeros(len(llr)), lattice.codes[level], parts[level]
        if _trainable(decoder.demapper):
            total = total - logsigmoid((1 - 2 * word) * llr).sum(-1)
        if isinstance(part, SoftOutputDecoder) and _trainable(part):
            total = total + training_loss(part, llr, word)
        elif part is not None and _trainable(part):
            margins = (1 - 2 * messages(plan_of(code), word)) * level_llrs(level, part, llr, code.k)
            total = total - logsigmoid(margins).sum(-1).to(total.dtype)
        return total

    return genie_aided_loss(plan_of(lattice), y, sigma, x, demapping(decoder.demapper), loss)
