"""A receiver that learns an unknown echo and nonlinearity through the lattice decoder.

python experiments/echo.py

results/echo.csv is a copy of the printed table.
"""

import torch
from common import counts, table
from torch import nn

import torchpolar as tp

LATTICE = tp.barnes_wall(32)
VNR_DB, STEPS, CENTRE = 3.0, 3000, 1.5  # the points are uniform in [0, 4)^n


class Distorted(tp.AWGN):
    """An amplifier compresses the signal about its centre, and each coordinate leaks into the next."""

    def forward(self, x, generator=None):
        sent = x - CENTRE
        sent = 1.15 * sent - 0.1 * sent**3
        return super().forward(CENTRE + sent + 0.15 * sent.roll(1, -1), generator)


class Receiver(nn.Module):
    """A small network before the decoder. It also learns how much noise it leaves."""

    def __init__(self):
        super().__init__()
        self.network = nn.Sequential(nn.Linear(5, 32), nn.GELU(), nn.Linear(32, 1))
        self.log_scale = nn.Parameter(torch.zeros(()))
        self.decoder = tp.SoftMultistageDecoder(LATTICE, list_size=8, straight_through=True)

    def equalise(self, y):
        window = torch.stack([y.roll(shift, -1) for shift in range(-2, 3)], -1)
        return y + self.network(window - CENTRE)[..., 0]

    def forward(self, y, sigma):
        return self.decoder(self.equalise(y), sigma * self.log_scale.exp())


def through_the_decoder(receiver, y, sigma, x):
    return receiver.decoder.cross_entropy(receiver.equalise(y), sigma * receiver.log_scale.exp(), x).mean()


def squared_error(receiver, y, sigma, x):
    return (receiver.equalise(y) - x).square().mean()


def trained(loss):
    torch.manual_seed(0)
    receiver, sigma = Receiver(), LATTICE.sigma_at(VNR_DB)
    optimizer = torch.optim.Adam(receiver.parameters(), 0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    for _ in range(STEPS):
        x = LATTICE.sample(128)
        optimizer.zero_grad()
        loss(receiver, Distorted(sigma)(x), sigma, x).backward()
        optimizer.step()
        schedule.step()
    return receiver


def receivers():
    yield "SC", tp.MultistageDecoder(LATTICE, check_node="exact")
    yield "BP", tp.MultistageDecoder(LATTICE, level_decoders=[tp.BPDecoder(code) for code in LATTICE.codes])
    yield "List of 8", tp.MultistageDecoder(LATTICE, list_size=8)
    for name, demapper in ("Laplace", tp.LaplaceDemapper()), ("impulsive", tp.ImpulsiveDemapper()):
        yield f"List of 8, {name} demapper", tp.MultistageDecoder(LATTICE, list_size=8, demapper=demapper)
    yield "Closest point", tp.ExactDecoder(LATTICE)
    yield "Network trained on its own squared error, list of 8", trained(squared_error)
    yield "Network trained through the decoder, list of 8", trained(through_the_decoder)


if __name__ == "__main__":
    torch.set_num_threads(1)
    options = {"vnr_db": VNR_DB, "channel": Distorted, "max_errors": 500}
    table(
        ["Receiver", "Errors / frames", "Word error rate (95% interval)"],
        ([name, *counts(tp.simulate(LATTICE, decoder, **options)[0])] for name, decoder in receivers()),
    )
