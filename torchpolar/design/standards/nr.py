"""The polar codes of 5G NR. Section numbers and the letters A, E, K and N are those of 3GPP TS 38.212."""

import warnings

import numpy as np
import torch
from numpy.typing import NDArray

from torchpolar import _checks
from torchpolar.codes import PolarCode, PreTransform, polar_transform
from torchpolar.codes.pretransform import from_entries
from torchpolar.codes.rate_matched import RateMatchedCode
from torchpolar.design.reliability.orders import reliability_order

_MAX_BLOCK_BITS = 8192
SHORTEST_PAYLOAD = 12  # 7.3.1

# Table 5.4.1.1-1
_SUB_BLOCKS = np.array([
    0, 1, 2, 4, 3, 5, 6, 7, 8, 16, 9, 17, 10, 18, 11, 19, 12, 20, 13, 21, 14, 22, 15, 23, 24, 25, 26, 28, 27,
    29, 30, 31,
])  # fmt: skip
_LONGEST_INTERLEAVED = 164


def nr_code(
    k: int, n: int, *, link: str = "uplink", rnti: int | None = None, crc_ones: bool | None = None
) -> RateMatchedCode:
    """The polar code of 3GPP TS 38.212 that sends k message bits in n code bits. Note that k comes first.

    It includes the CRC, the interleavers and the rate matching, so its decoders take the n received LLRs
    and give the k bits. SC and list decoders also say whether the CRC passed, given ``return_passed=True``.

    The uplink has a CRC of 6 or 11 bits and the channel interleaver. The downlink has a CRC of 24 bits and
    the input interleaver. Both have the sub-block interleaver, and puncture, shorten or repeat bits.
    The code's ``mother_codes`` are the polar codes inside it, and ``rate_matching`` says how they fit n.

    Args:
        link: ``"uplink"`` is the control information of Section 6.3.1, for k from 12 to 1706. It has three
            parity-check bits up to k = 19, and two segments for long messages. ``"downlink"`` is the code of
            the broadcast and control channels (7.1 and 7.3), for k up to 140. Zeros are appended to a
            message of fewer than 12 bits (7.3.1).
        rnti: On the downlink, the 16-bit identifier that scrambles the end of the CRC (7.3.2).
        crc_ones: On the downlink, whether 24 ones go before the message when its CRC is computed, as on the
            control channel. The default is True if there is an ``rnti``.

    >>> code = nr_code(30, 45)
    >>> code.mother_codes[0].n, code.rate_matching
    (64, 'shortening')
    """
    uplink = _checks.choice("link", link, ("uplink", "downlink")) == "uplink"
    k = _checks.integer(f"k on the {link}", k, *((12, 1706) if uplink else (1, 140)))
    n = _checks.integer("n", n, 1)
    ones = rnti is not None if crc_ones is None else _checks.flag("crc_ones", crc_ones)
    if uplink and (ones or rnti is not None):
        raise ValueError("rnti and crc_ones are for link='downlink'")
    identifier = 0 if rnti is None else _checks.integer("rnti", rnti, 0, 2**16 - 1)

    segments = 2 if uplink and ((k >= 360 and n >= 1088) or k >= 1013) else 1  # 6.3.1.2.1
    message_bits, e = -(-k // segments), n // segments
    crc_bits = 24 if not uplink else 6 if k < 20 else 11
    needed = message_bits + crc_bits + 3 * (crc_bits == 6)
    if not needed <= e <= _MAX_BLOCK_BITS:
        span = f"from {needed * segments} to {(_MAX_BLOCK_BITS + 1) * segments - 1}"
        raise ValueError(f"with k = {k} on the {link}, n must be {span}, got {n} (nr_code takes k first)")

    padding = 0 if uplink else _padding(k, n)
    block = _Block(message_bits + padding, crc_bits, e, uplink)
    # An odd message gets a leading 0, and an odd n a trailing one (5.2.1 and 6.3.1.5).
    fillers = [message_bits * segments - k, 0][:segments]
    return RateMatchedCode(
        [block.mother_code(filler, padding) for filler in fillers],
        np.concatenate([*(block.sent + at * block.size for at in range(segments)), [-1] * (n % segments)]),
        shortened=np.concatenate([block.shortened + at * block.size for at in range(segments)]),
        message_order=None if uplink else np.argsort(np.argsort(block.positions[:k])),
        offset=() if uplink else np.flatnonzero(block.word_of(_crc_offset(k + padding, ones, identifier))),
    )


def _padding(k: int, n: int) -> int:
    """The zeros after a downlink message."""
    if k < SHORTEST_PAYLOAD and n < SHORTEST_PAYLOAD + 24:
        warnings.warn(
            f"5G pads a message of {k} bits to {SHORTEST_PAYLOAD}, and n = {n} has no room for those and the "
            "CRC, so this code is not padded and is not one of the standard's",
            stacklevel=3,
        )
        return 0
    return max(SHORTEST_PAYLOAD - k, 0)


class _Block:
    """One code block: where its bits stand in u, and which bits of x are sent."""

    def __init__(self, message_bits: int, crc_bits: int, e: int, uplink: bool) -> None:
        self.message_bits, self.crc_bits = message_bits, crc_bits
        k = message_bits + crc_bits
        self.size = size = _mother_length(k, e, 10 if uplink else 9)

        # 5.4.1.1 and 5.4.1.2: interleave the sub-blocks, and select bits.
        interleaved = (_SUB_BLOCKS[:, None] * (size // 32) + np.arange(size // 32)).ravel()
        self.shortened = frozen = interleaved[:0]
        if e >= size:
            sent = interleaved[np.arange(e) % size]
        elif 16 * k <= 7 * e:
            lowest = -(-(3 * size - 2 * e) // 4) if 4 * e >= 3 * size else -(-(9 * size - 4 * e) // 16)
            sent, frozen = interleaved[size - e :], np.union1d(interleaved[: size - e], np.arange(lowest))
        else:
            sent = interleaved[:e]
            self.shortened = frozen = interleaved[e:]
        self.sent = sent[_triangular_order(e)] if uplink else sent

        # 5.3.1.2: the most reliable positions that are left, of which three may be parity-check bits.
        order = np.asarray(reliability_order(size, method="5g"))
        best = order[~np.isin(order, frozen)][: k + 3 * (crc_bits == 6)]
        self.parity_checks = best[k:].copy()
        if len(self.parity_checks) and e - k + 3 > 192:
            self.parity_checks[0] = best[np.bitwise_count(best[:k]).argmin()]
        ascending = np.setdiff1d(best, self.parity_checks)
        self.positions = ascending if uplink else ascending[np.argsort(_input_order(k))]  # message, then CRC

    def mother_code(self, filler: int, padding: int) -> PolarCode:
        """The polar code, if the first ``filler`` and the last ``padding`` message bits are always 0."""
        a = self.message_bits
        # Row i is the u that message bit i gives alone.
        rows = np.zeros((a, self.size), np.uint8)
        rows[:, self.positions] = np.hstack([np.eye(a, dtype=np.uint8), _crc_matrix(a, self.crc_bits)])
        for position in self.parity_checks:  # a register of five bits rotates at every position
            earlier = self.positions[(self.positions < position) & (self.positions % 5 == position % 5)]
            rows[:, position] = rows[:, earlier].sum(1) % 2
        rows[np.arange(a), self.positions[:a]] = 0
        message, (index, column) = (
            self.positions[filler : a - padding],
            np.nonzero(rows[filler : a - padding]),
        )
        pretransform = from_entries(self.size, message[index], column)
        return PolarCode(self.size, message, pretransform=pretransform, check_positions=self.positions[a:])

    def word_of(self, crc: NDArray) -> NDArray:
        """The sent bits when the message is zero and the CRC is ``crc``."""
        u = np.zeros(self.size, np.uint8)
        u[self.positions[self.message_bits :]] = crc
        return polar_transform(torch.from_numpy(u)).numpy()[self.sent]


def _mother_length(k: int, e: int, most: int) -> int:
    """N, from 5.3.1."""
    above = (e - 1).bit_length()
    n1 = above - 1 if 16 * e <= 9 * 2**above and 16 * k < 9 * e else above
    return 2 ** max(min(n1, (8 * k - 1).bit_length(), most), 5)


def _triangular_order(e: int) -> NDArray:
    """5.4.1.3: the bits fill a triangle by rows, and are read by columns."""
    side = next(t for t in range(e + 1) if t * (t + 1) // 2 >= e)
    columns = np.concatenate([np.arange(side - row) for row in range(side)])[:e]
    return np.argsort(columns, kind="stable")


def _crc_matrix(message_bits: int, crc_bits: int) -> NDArray:
    """5.1: row i is the CRC of message bit i."""
    size = 1 << (message_bits + crc_bits - 1).bit_length()
    checks = range(message_bits, message_bits + crc_bits)
    return PreTransform.crc(size, range(message_bits), checks).to_dense().numpy()[:message_bits, checks]


def _input_order(k: int) -> NDArray:
    """5.3.1.1: the downlink's interleaver, which puts each CRC bit just after the bits that it checks.

    Table 5.3.1.1-1 lists, for each CRC bit of the longest message in turn, its new message bits and itself.
    """
    longest = _LONGEST_INTERLEAVED - 24
    first_check = _crc_matrix(longest, 24).argmax(1)
    table = np.argsort(np.concatenate([first_check, np.arange(24)]), kind="stable")
    return table[table >= _LONGEST_INTERLEAVED - k] - (_LONGEST_INTERLEAVED - k)


def _crc_offset(message_bits: int, ones: bool, rnti: int) -> NDArray:
    """7.3.2: the CRC of the zero message, after the leading ones and the scrambling."""
    leading = _crc_matrix(24 + message_bits, 24)[: 24 * ones].sum(0, dtype=np.int64)
    return (leading + (rnti >> np.arange(24)[::-1])) & 1
