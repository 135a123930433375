"""Checks that an installed wheel has every file of the checkout's package, and can use all that it ships."""

from pathlib import Path

import torch

import torchpolar as tp
from torchpolar.design.standards.benchmark_codes import BENCHMARK_CODES
from torchpolar.design.standards.classical_lattices import CLASSICAL_BASES

CHECKOUT = Path(__file__).resolve().parents[1] / "torchpolar"
INSTALLED = Path(tp.__file__).resolve().parent


def files_of(package):
    files = [path.relative_to(package) for path in package.rglob("*") if path.is_file()]
    return {file for file in files if not any(part.startswith((".", "__pycache__")) for part in file.parts)}


def check_lattice(name):
    lattice = tp.load_lattice(name)
    sigma = lattice.sigma_at(vnr_db=12)
    x = lattice.sample((4,))
    assert torch.allclose(tp.decoder_for(lattice)(tp.AWGN(sigma)(x), sigma), x, atol=1e-4), name


def check_binary_decoder(name, decoder):
    message = torch.randint(2, (4, decoder.code.k)).float()
    channel = tp.BPSKAWGN(0.3)
    assert torch.equal(decoder(channel.llr(channel(decoder.code(message)))), message), name


assert INSTALLED != CHECKOUT, "this Python imports the checkout, and not a wheel"
missing = files_of(CHECKOUT) - files_of(INSTALLED)
assert not missing, f"the wheel lacks {', '.join(sorted(map(str, missing)))}"

torch.manual_seed(0)
lattices = [path.stem for path in CHECKOUT.glob("design/designs/*.json")] + list(CLASSICAL_BASES)
networks = [path.stem for path in CHECKOUT.glob("learning/weights/*.ckpt")]
for name in lattices:
    check_lattice(name)
for name in BENCHMARK_CODES:
    check_binary_decoder(name, tp.decoder_for(tp.load_code(name)))
for name in networks:
    check_binary_decoder(name, tp.learning.load_decoder(name))
print(f"Decoded with {len(lattices)} lattices, {len(BENCHMARK_CODES)} codes and {len(networks)} networks")
