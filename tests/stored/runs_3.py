"""The runs behind results-3.csv, which version 0.2 wrote with 300 frames each."""

import torchpolar as tp


class Antipodal(tp.BPSKAWGN):
    pass


def runs(folder):
    """By label: the source, the decoder, the point, and a word of the reason if it has been corrected."""
    plain, crc = tp.polar_code(32, 12, method="5g"), tp.polar_code(32, 12, method="5g", crc_bits=4)
    nested, full = tp.load_code(folder / "nested-1.json"), tp.PolarCode(4, range(4))
    short, whole = (tp.nr_code(k, 54, link="downlink") for k in (9, 12))
    osd, adaptive = tp.OSDecoder(plain, 1), tp.SCLDecoder(crc, 8, adaptive=True)
    bpsk, bsc = {"ebn0_db": 1}, {"noise": 0.1, "channel": tp.BSC}
    return {
        "nested": (nested, tp.NestedDecoder(nested), {"snr_db": 9}, None),
        "BP": (plain, tp.BPDecoder(plain, 3, check_node="minsum"), bpsk, None),
        "BP with a CRC": (crc, tp.BPDecoder(crc, 3, check_node="minsum"), bpsk, "parities"),
        "min-sum": (plain, tp.TannerDecoder(plain, 3, check_node="minsum"), bpsk, None),
        "box-plus": (plain, tp.TannerDecoder(plain, 3), bpsk, "saturates"),
        "adaptive": (crc, adaptive, bpsk, None),
        "adaptive on a BSC": (crc, adaptive, bsc, "fails the CRC"),
        "list on a BSC": (crc, tp.SCLDecoder(crc, 8), bsc, None),
        "called": (plain, lambda llr: osd(llr), bpsk, None),
        "by a method": (plain, lambda llr: osd.codeword(llr), bpsk, "inside your own code"),
        "rate 1": (full, lambda llr: llr < 0, bpsk, "k = n"),
        "12 bits": (whole, tp.SCDecoder(whole), bpsk, None),
        "9 bits": (short, tp.SCDecoder(short), bpsk, "padded"),
        "own channel": (plain, tp.SCDecoder(plain), {"noise": 1.0, "channel": Antipodal}, None),
    }
