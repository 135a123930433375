"""Plants one fault at a time in a copy of the checkout, and checks that the tests notice.

    python experiments/planted_faults.py [WORDS ...]

With words, it tries only the faults whose description holds one. Each takes up to a minute.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from common import table

ROOT = Path(__file__).parents[1]
NOT_COPIED = (".git", ".venv*", ".*_cache", ".hypothesis", "build", "runs")

# By file in torchpolar/: the fault, the right code, and the wrong code.
FAULTS = {
    "_modules.py": [
        ("a hook counts as our own code", "module._forward_hooks or module._forward_pre_hooks", "False"),
        ("an added option is always left out", " if getattr(self, name) == old", ""),
        ("a subclass inherits what our channel states", "            return None", "            pass"),
    ],
    "simulation/rare/population.py": [
        ("rare: a copy keeps its parent's weight", "new_weights[chosen], self", "self.weights[chosen], self"),
        (
            "rare: a new word is taken unchecked",
            "self._try(Noisy(sent, signal, self.failing.noise))",
            "self.failing = Noisy(sent, signal, self.failing.noise)",
        ),
        ("rare: a shake changes the law", "math.sqrt(1 - self.stride**2)", "(1 - self.stride**2)"),
    ],
    "simulation/rare/trials.py": [
        ("rare: an encoder gets small batches", "if self.encodes_ours:", "if True:")
    ],
    "simulation/rare/checks.py": [
        ("rare: one run serves a decoder that uses σ", "if len(sigmas) == 1 or not", "if True or not"),
        ("rare: a point's own σ is not tried", "or sigma not in sigmas", "or True"),
        ("rare: batches are not checked", "ours or not population.is_alive", "ours or True"),
    ],
    "simulation/rare/job.py": [
        ("rare: soft answers bring no warning", "self.has_fractions |= bool(", "bool("),
        (
            "rare: there is no start with impulses",
            "from_louder | run.from_impulses(from_louder)",
            "from_louder",
        ),
        ("rare: impulses never start again", " or not population.is_alive or rate > highest_rate", ""),
        ("rare: replicates repeat each other", '{self.effort}", self.number', '{self.effort}", 0'),
    ],
    "simulation/rare/estimate.py": [
        ("rare: ancestors do not widen the interval", "max(spread, 1 / math.sqrt(ancestors))", "spread"),
        ("rare: efforts are mixed", "if each.effort == effort]", "]"),
        ("rare: a floor that was seen is forgotten", "if others and (", "if False and ("),
    ],
    "simulation/session.py": [
        ("a notebook without widgets gets a bar", 'find_spec("ipywidgets")', 'find_spec("rich")'),
    ],
    "_version.py": [("the version changes unrecorded", '__version__ = "', '__version__ = "1')],
    "cli/check.py": [("a flag is added unrecorded", '"--quick", ', '"--quick", "-q", ')],
    "simulation/identity/digests.py": [
        ("default arguments are ignored", "thing.__name__, default_numbers(thing)", "thing.__name__,"),
        ("a user's weights are ignored", ", list(thing.parameters())", ""),
    ],
    "simulation/identity/references.py": [
        ("a worker's defaults are ignored", "default_numbers(function), constants", "constants")
    ],
    "simulation/identity/behaviour.py": [
        ("any behaviour matches", "_TOLERANCE = 2", "_TOLERANCE = 32"),
        ("no rounding is allowed for", "_TOLERANCE = 2", "_TOLERANCE = 0"),
        ("the check's frames are all easy", "(-1 / 3, 1, count", "(-1 / 3, 0, count"),
        (
            "the modules that ran are ignored",
            "task_name) for module in modules}",
            "task_name) for module in ()}",
        ),
        ("a decoder's other methods are not seen", "if key not in named]", "if False]"),
        ("a changed count keeps its task", "steps * np.log", "0 * np.log"),
        ("a slow check cannot be stopped", "if is_slow and time", "if False and time"),
    ],
    "simulation/identity/task.py": [
        ("rare: edited decoders share replicates", "if self.is_rare and", "if False and"),
        ("the dtype is no part of a user's task", "source, definition, *place,", "source, definition,"),
        ("any old row at this noise matches", "self.format_1_name(noise) == stored.task", "True"),
        ("a corrected decoder resumes old counts", "sorted(marks)) if marks", "sorted(marks)) if False"),
    ],
    "simulation/rates.py": [
        (
            "error bars are upside down",
            "self.value - low, high - self.value",
            "high - self.value, self.value - low",
        )
    ],
    "simulation/figures/literature.py": [
        ("a published bit error rate is taken for words", "code_bit_error_rate=rates", "error_rate=rates")
    ],
    "simulation/storage/store.py": [
        (
            "resuming at exactly the stored errors",
            "limits.errors + (frames in on_error)",
            "limits.errors + 1",
        ),
        ("resuming past max_frames", "if frames <= limits.frames and", "if"),
    ],
    "simulation/storage/merging.py": [
        ("rare: a replicate counts twice", "setdefault(row.replicate.key,", "setdefault((len(found), 0),"),
        ("one seed's frames count twice", "seeds.get(row.stream, row.stream)", "row.stream"),
        ("an extended point loses its axis", "if row.result._axis != NOISE.key", "if False"),
    ],
    "simulation/engine/jobs.py": [
        ("a point ends a frame early", "[errors_left - 1]) + 1", "[errors_left - 1])"),
        ("frames that were not counted are timed", " * frames / (outcome.stop - job.start)", ""),
        ("a user's counts run past the last error", "column[:frames]", "column"),
        (
            "a slow decoder gets whole batches",
            "min(most, batch) if runner.splits_batches else batch",
            "batch",
        ),
    ],
    "simulation/engine/chunks.py": [
        (
            "every chunk has the same noise",
            "chunk_generator(point.key, number,",
            "chunk_generator(point.key, 0,",
        )
    ],
    "simulation/engine/runner.py": [
        ("failures lose their batch's offset", "np.arange(start, stop))", "np.arange(stop - start))"),
        ("filtered frames lose their offset", "found.numbers + index * size", "found.numbers"),
        ("the prefilter skips the chunks that it left", "index += found.chunks", "index += len(wanted)"),
        (
            "the prefilter hides frames from a user's counts",
            "index < end and self.counts is None",
            "index < end",
        ),
        ("the last waiting frames are dropped", "tally.widen(0)", "pass"),
        ("a user's decoder may overwrite y", "if not self.decodes_ours:", "if False:"),
    ],
    "simulation/engine/long_lists.py": [
        ("the CPU's last long lists are not waited for", "wait=batch_size == 0", "wait=False")
    ],
    "simulation/engine/batches.py": [("a batch never grows back", "min(2 * size, self.full_size)", "size")],
    "simulation/points.py": [
        ("all noise levels share their frames", "self.link._source, noise,", "self.link._source,"),
    ],
    "simulation/links/code.py": [
        ("Eb/N0 counts the CRC", "(2 * self.k)", "(2 * (self.k + len(self.source.check_positions)))"),
        ("a channel's energy is ignored", "math.sqrt(_bit_energy(channel) or 1)", "1"),
        ("a codeword is scored as a message at rate 1", "and self._gives_codewords", "and self.n != self.k"),
    ],
    "simulation/links/base.py": [
        ("a signal's Eb/N0 is 3 dB off", "self.n / (2 * self.k)", "self.n / self.k")
    ],
    "channels/additive.py": [("a plain channel's σ is halved", "generator), sigma", "generator), sigma / 2")],
    "modulation/signal_code.py": [("power is measured while training", "with evaluating(), ", "with ")],
    "kernels/cpu/prefilter.py": [("the prefilter takes a systematic code", " and not plan.systematic", "")],
    "kernels/cpu/jit.py": [
        ("a damaged kernel is loaded", "hashlib.sha256(pickled).digest() == digest", "True")
    ],
    "codes/files/reading.py": [
        ("an array is never a generator", "matrices(path, matrix,", "matrices(path, None,")
    ],
    "shaping/decoder.py": [("a nested code's saved options are dropped", " if name in saved}", " if False}")],
    "shaping/tensor_format.py": [("stored tensors get another lattice", "11 * n // 64", "12 * n // 64")],
    "shaping/cosets.py": [("shortened positions hold message bits", "is_free & kept_mask(fine)", "is_free")],
    "shaping/quantizer.py": [
        (
            "a learned basis moves the point, not the error",
            "found - target if self.straight_through else point",
            "point",
        )
    ],
    "shaping/fitting.py": [
        ("a small row takes the shared scale", " - 1 - np.log(variances)", " - 1"),
        ("rows that are equal but for rounding bring a warning", "torch.finfo(dtype).eps", "0"),
    ],
    "design/standards/nr.py": [
        ("5G's mother code moves", "16 * e <= 9 * 2**above", "16 * e <= 10 * 2**above"),
        ("5G punctures one size too few", "16 * k <= 7 * e", "16 * k < 7 * e"),
        ("a short control message is not padded", "max(SHORTEST_PAYLOAD - k, 0)", "0"),
    ],
    "design/designs/record-1024-v2.json": [
        ("the headline lattice loses its list", '"list_size": 16384', '"list_size": 32')
    ],
    "decoders/binary/sc.py": [("NaN passes the CRC in fixed point", " & ~nans[:, 0].isnan()", "")],
    "decoders/tensor/nodes.py": [("an empty frame passes the CRC", "llr < 0, llr > 0", "llr < 0, llr >= 0")],
    "decoders/lattice/multistage.py": [
        ("an adaptive list gets other frames' σ", "noise[chosen] if", "noise[: len(chosen)] if"),
        ("a level decoder's threshold is wrong", "found > 0.5", "found > 0.9"),
        ("the odds carry only 16", "min(carried, worth_carrying(size))", "min(carried, 16)"),
    ],
    "decoders/lattice/search.py": [
        ("a list ignores the gains", "(sigma.amin(-1, keepdim=True) / sigma if sigma.ndim else 1)", "1"),
        ("candidates lose the metric's correction", "if level and not exact:", "if False:"),
        (
            "a list forgets an earlier level's CRC",
            "follow(passed, found.origins) & found.passed",
            "found.passed",
        ),
        ("SC forgets an earlier level's CRC", "passed = passed & found.passed", "passed = found.passed"),
    ],
    "lattice/basis.py": [("a shortened bit is unknown", "plan.n), value).scatter", "plan.n), 0).scatter")],
    "decoders/lattice/exact.py": [("a frame of any size counts as resolved", "2.0**40", "2.0**400")],
    "lattice/dense.py": [
        ("a decoded point has no gradient", "if not _tensors.is_differentiated(self.basis):", "if True:")
    ],
    "kernels/cpu/closest.py": [
        ("the search keeps stale centres", "max(stale[k - 1], stale[k]), k", "k - 1, k")
    ],
    "decoders/lattice/levels.py": [
        ("every level gets level 0's σ", "self.sigma / 2**level", "self.sigma"),
        ("carries are dropped", "chain.word(level, bits),", "chain.word(level, bits) & 1,"),
    ],
    "decoders/tensor/odds.py": [("the odds forget the frozen bits", "(odds - 1) * (share / 2)", "odds")],
    "decoders/binary/rivals.py": [("shortened bits lower the odds", " | frozen.implied", "")],
    "codes/frozen_bits.py": [("fixed bits pass for random parities", "_BITS = 1 / 3", "_BITS = 1.0")],
    "design/spectra/formulas.py": [
        ("any Reed-Muller rows lift to Barnes-Wall", " or plan.basis_weights.any()", ""),
        ("every polar code counts as decreasing", " or not _is_decreasing(free)", ""),
    ],
    "design/spectra/tree.py": [("a search that ran out is a proof", "self.passes_over(0)", "pass")],
    "design/spectra/levels.py": [
        ("the spectrum drops the carries", "lifted.astype(np.int16)", "(lifted & 1).astype(np.int16)")
    ],
    "design/lists/short_vectors.py": [("signs meet the wrong checks", "= frozen[1:]", "= frozen[:-1]")],
    "design/lists/tilted_noise.py": [
        ("tilted noise has the wrong weights", ", 0)) / each", ", 0)) / frames")
    ],
    "kernels/cuda/paths.py": [
        ("a GPU's sibling wins a tie", "better = sibling < metrics", "better = sibling <= metrics"),
        ("a GPU's ranking is not stable", "tl.where(slot > other,", "tl.where(slot < other,"),
        (
            "a GPU's grandchild loses its home",
            "COLUMNS + parent) + parent, home",
            "COLUMNS + parent) * 0 + parent, home",
        ),
    ],
    "kernels/cuda/block.py": [
        ("a GPU's sibling keeps its own words", "-depth, start // WORD,", "-depth, 0,"),
        ("a GPU's parity reads the evicted path", "value_at_home(words, earlier, home)", "earlier"),
        ("a GPU's ranks outlive a frozen bit", "0, penalty), False", "0, penalty), is_ranked"),
    ],
    "kernels/cuda/lattices.py": [
        ("a GPU carries every candidate", "slot < carried", "slot < paths"),
        ("a GPU's list ignores the gains", "weaker = noise > least[None, :]", "weaker = noise < 0"),
        ("a GPU's candidates lose the correction", "if level > 0:", "if level < 0:"),
        ("a GPU forgets an earlier level's CRC", "level_taps, 2 * holder + failed", "level_taps, 2 * holder"),
    ],
    "kernels/cuda/rivals.py": [("a GPU's odds forget later levels", "later += tl.sum", "later = tl.sum")],
    "kernels/cuda/words.py": [("a GPU's parities lose their carries", "range(levels - level)", "range(1)")],
    "kernels/cpu/list_nodes.py": [
        ("a careful list takes a tied node whole", "if pack((weakest == 0) &", "if pack((weakest < 0) &"),
        ("a box-plus list ignores the other words", "else stage * math.log(2)", "else -2.0"),
        ("a large free node never splits", "cells(metrics)[slot] < worst)", "cells(metrics)[slot] < 0)"),
        ("a long list forgets a parent's next flip", " = paths_due[parents[j] >> 4]", ""),
    ],
    "kernels/cpu/survivors.py": [
        ("a long list breaks ties in any order", "    if careful:  #", "    if False:  #")
    ],
    "kernels/cpu/twister.py": [("the twister forgets its place", 'WORDS + 1 - int(fields["left"])', "WORDS")],
    "kernels/cpu/dropped.py": [("a soft list miscounts a free node", " - log(others)", "")],
    "kernels/cpu/sc_fixed.py": [("int8 wraps", "add_saturating(b, where", "(b + where")],
    "kernels/cpu/sc_frame.py": [("one frame's parity ignores a tie", "lanes & (lanes - 1) or ", "")],
    "kernels/cpu/bp.py": [
        ("BP skips frozen nodes at huge LLRs", "most > state.limit / n", "most < -state.limit / n")
    ],
    "kernels/cpu/tanner.py": [
        ("box-plus saturates", "second > LARGE_LLR", "second < 0"),
        ("a new frame keeps old messages", "fresh | ~busy", "~busy"),
    ],
    "decoders/adaptive.py": [
        ("a list widens only once", "done = done | passed", "done = done | True"),
        ("the odds are accepted ten times too soon", "_ODDS_OF_SC = 1e-4", "_ODDS_OF_SC = 1e-3"),
    ],
    "decoders/tensor/tanner.py": [("a GPU's sum drops an odd term", ", terms[2 * half :]]", "]")],
    "decoders/tensor/sc.py": [("a tie decides 1", "likelier = llr < 0", "likelier = llr <= 0")],
    "decoders/tensor/scl.py": [("a sibling wins a tie", "siblings < worst", "siblings <= worst")],
    "decoders/binary/bp.py": [
        ("BP stops an iteration early", "range(self.iterations)", "range(max(1, self.iterations - 1))")
    ],
}


# Where the tests of a part of the package are, if not in the folder of its name.
TESTS = {
    "_version.py": "test_docs.py::test_the_citation_and_the_changelog_are_of_this_version",
    "cli/check.py": "test_docs.py::test_the_api_reference_records_every_public_name_signature_and_flag",
    "channels/additive.py": "simulation",
    "simulation/rare": "simulation/test_rare_replicates.py simulation/test_rare.py",
    "_modules.py": "simulation",
    "modulation/signal_code.py": "simulation/test_signal_codes.py",
    "kernels/cpu/prefilter.py": "simulation/test_prefilter.py",
    "kernels/cpu/jit.py": "kernels/test_jit.py",
    "kernels/cpu/closest.py": "lattice",
    "decoders/lattice/exact.py": "lattice",
    "kernels/cpu/twister.py": "simulation/test_draws.py",
    "kernels/cpu": "decoders",
    "shaping/decoder.py": "design/test_shipped.py",
    "design/designs": "design/test_shipped.py",
    "design/spectra": "design/test_spectrum.py",
    "decoders/tensor/nodes.py": "design/test_nr.py",
    "simulation/identity/task.py": "stored simulation",
}


def first_failure(copy, file):
    """The first test that fails among those of the file's package, or None."""
    places = next((TESTS[start] for start in TESTS if file.startswith(start)), file.partition("/")[0])
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-xq",
        "--tb=no",
        *(f"tests/{each}" for each in places.split()),
    ]
    lines = subprocess.run(command, cwd=copy, capture_output=True, text=True).stdout.splitlines()
    return next((line.split()[1].rpartition("::")[2] for line in lines if line.startswith("FAILED")), None)


def rows(copy, words):
    for file, faults in FAULTS.items():
        path = copy / "torchpolar" / file
        right = path.read_text("utf-8")
        for name, old, new in (fault for fault in faults if any(word in fault[0] for word in words)):
            if right.count(old) != 1:
                yield name, f"STALE: {file} has this code {right.count(old)} times"
                continue
            path.write_text(right.replace(old, new), "utf-8")
            yield name, first_failure(copy, file) or "MISSED"
            path.write_text(right, "utf-8")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        copy = shutil.copytree(ROOT, Path(folder, "copy"), ignore=shutil.ignore_patterns(*NOT_COPIED))
        table(["Fault", "Caught by"], rows(copy, sys.argv[1:] or [""]))
