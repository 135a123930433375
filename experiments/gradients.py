"""How useful the soft decoder's gradients are on the paper's 1024-dimensional lattice.

python experiments/gradients.py

results/soft-estimates.csv is a copy of the mean squared errors that it printed at 0 and 0.5 dB.
"""

import torch

import torchpolar as tp

LATTICE = tp.load_lattice("paper-1024")
SOFT, HARD = tp.SoftMultistageDecoder(LATTICE), tp.MultistageDecoder(LATTICE, check_node="exact")
SOFT_LIST, HARD_LIST = (
    kind(LATTICE, list_size=8) for kind in (tp.SoftMultistageDecoder, tp.MultistageDecoder)
)
LOSSES = {
    "squared error, list of 1": lambda y, sigma, x: (SOFT(y, sigma) - x).square().sum(-1),
    "squared error, list of 8": lambda y, sigma, x: (SOFT_LIST(y, sigma) - x).square().sum(-1),
    "cross_entropy": SOFT.cross_entropy,
}


def send(frames: int, sigma: float) -> tuple[torch.Tensor, torch.Tensor]:
    x = LATTICE.sample(frames)
    return x, tp.AWGN(sigma)(x)


def directions(vnr_db: float, frames: int = 300) -> None:
    sigma = LATTICE.sigma_at(vnr_db)
    x, y = send(frames, sigma)
    for name, loss in LOSSES.items():
        gradient = torch.autograd.grad(loss(y.requires_grad_(), sigma, x).sum(), y)[0].double()
        along, norm = int(((gradient * (y - x)).sum(-1) > 0).sum()), gradient.norm(dim=-1)
        sizes = f"median norm {norm.median():.0e}, largest {norm.max():.0e}"
        print(f"{vnr_db} dB, {name}: {along} of {frames} point along the noise, {sizes}")
    for name, decoder in ("SC", HARD), ("soft SC", SOFT), ("list", HARD_LIST), ("soft list", SOFT_LIST):
        found = decoder(y, sigma)
        wrong, error = int((found.round() != x).any(-1).sum()), (found - x).square().mean()
        print(f"{vnr_db} dB, {name}: {wrong} word errors once rounded, mean squared error {error:.3g}")


def calibrate(steps: int = 60) -> None:
    """Learn an unknown offset on each coordinate, through the decoder."""
    offset, sigma = 0.15 * torch.randn(LATTICE.n), LATTICE.sigma_at(1.5)

    def report(name: str, left: torch.Tensor) -> None:
        (point,) = tp.simulate(LATTICE, lambda y, s: HARD(y + left, s), noise=sigma, max_errors=500)
        low, high = point.interval
        print(f"{name}: {point.errors} / {point.frames} = {point.error_rate:.3f} ({low:.3f} to {high:.3f})")

    report("no correction", offset)
    for name, loss in LOSSES.items():
        correction = torch.zeros(LATTICE.n, requires_grad=True)
        optimizer = torch.optim.Adam([correction], 0.02)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
        for _ in range(steps):
            x, y = send(64, sigma)
            optimizer.zero_grad()
            loss(y + offset - correction, sigma, x).mean().backward()
            optimizer.step()
            schedule.step()
        report(name, offset - correction.detach())
    report("no offset", torch.zeros(()))


if __name__ == "__main__":
    torch.manual_seed(0)
    for vnr_db in 0.0, 0.5, 1.0, 1.5, 2.5:
        directions(vnr_db)
    calibrate()
