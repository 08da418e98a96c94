"""Damage small genotype files at random, and check that bigfam's decoders neither crash nor misread them.

Usage: fuzz.py CASES [FORMAT...]

Each damaged file is read by bigfam's own decoder and then by the format's library (htslib or bgen). The outcomes are:

- refused: bigfam gave an error message.
- equal: both gave the same calls.
- lenient: bigfam read a file that the library refuses.
- DIFFERENT or CRASHED: a fault. The exit status is then 1.

The kernels that parse text run as plain Python here, so that reading out of bounds raises an exception.
"""

import gzip
import os
import subprocess
import sys
import tempfile
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import bgen
import numpy as np

from bigfam.data.cohort import read_rows
from bigfam.engine.reading.reader import ReadRequest
from bigfam.engine.session import Session, open_session
from bigfam.errors import BigfamError
from bigfam.io.genotypes.decoding.inputs import VariantRows
from bigfam.io.genotypes.decoding.variant_request import VariantRequest
from bigfam.io.genotypes.formats import bcf, bgen_records, pgen_index, vcf_text
from bigfam.io.tables.variant_lists import Regions
from bigfam.kernels import records
from bigfam.options import Resources
from bigfam.utils.progress import Monitor

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from helpers import random_calls, write_vcf
from writers import calls_of_every_pgen_form, recode, write_pgen

N_SAMPLES = 9
# `project` takes other paths through the decoders: it reads single alleles, and positions inside reference blocks.
PROJECTION_REQUEST = VariantRequest(
    model_ids={}, model_sites=Regions.of("", [("1", site - 1, site) for site in (1, 10_000, 80_050)])
)


def valid_file(kind: str) -> tuple[bytes, int]:
    """Return the bytes of a valid file, and the offset from which most damage is done.

    The file is uncompressed, because a checksum would catch the damage before the decoder saw it.
    """
    allele_counts, rng = random_calls(0, 8, N_SAMPLES, missing=0.1), np.random.default_rng(0)
    if kind == "pgen":
        return write_pgen("c.pgen", calls_of_every_pgen_form(300)).read_bytes(), 3
    if kind == "dosages.pgen":
        dosages = np.where(rng.random(allele_counts.shape) < 0.2, 0.5, allele_counts)
        return write_pgen(f"c.{kind}", dosages).read_bytes(), 3
    if kind == "bgen":
        with bgen.BgenWriter(Path("c.bgen"), N_SAMPLES, list(map(str, range(N_SAMPLES))), compression=None) as writer:
            for index, bits in enumerate([8, 16, 8, 5]):
                writer.add_variant(
                    "v", "rs", "1", index + 1, ["A", "C"], rng.dirichlet([0.1] * 3, N_SAMPLES), bit_depth=bits
                )
        Path("c.bgen.bgi").unlink(missing_ok=True)
        return Path("c.bgen").read_bytes(), 0
    *lines, last = write_vcf("c.vcf", allele_counts).read_text().splitlines()
    cells = last.split("\t")
    for key, type_name in {"DP": "Integer", "GQ": "String", "LEN": "Integer", "DS": "Float", "GP": "Float"}.items():
        lines.insert(1, f'##FORMAT=<ID={key},Number=.,Type={type_name},Description="">')
    for keys, cell in {"GT:DP:GQ": "{}:7:30", "GT:LEN": "{}:90", "DS": "0.95", "GP": "0,1,0"}.items():
        lines.append("\t".join([*cells[:8], keys, *map(cell.format, cells[9:])]))
    Path("c.vcf").write_text("\n".join([*lines, ""]))
    data = Path("c.vcf").read_bytes() if kind == "vcf" else gzip.decompress(recode("c.vcf", "c.bcf").read_bytes())
    return data, data.index(b"#CHROM")


def damaged(data: bytes, start: int, seed: int) -> bytes:
    """Return a copy with one to three bytes replaced, inserted or deleted, nine times in ten after `start`.

    The new bytes are mostly separators, digits and the special values of BCF.
    """
    rng, out = np.random.default_rng(seed), bytearray(data)
    for _ in range(rng.integers(1, 4)):
        position = int(rng.integers(start if rng.random() < 0.9 else 0, len(out)))
        new_byte = bytes([rng.choice([*b"\t\n./|:012\0\1\2\x7f\x80\x81\xff", rng.integers(256)])])
        out[position : position + rng.choice([1, 1, 1, 1, 0, 3])] = new_byte * rng.choice([1, 1, 1, 1, 1, 0])
    return bytes(out)


def read_calls(session: Session, path: str) -> bytes | None:
    """Return a file's calls, packed in 2 bits each, or None if bigfam refuses the file."""
    try:
        opened = session.reader.open(path)
        all_samples = np.arange(len(opened.all_samples))
        session.reader.read(opened, ReadRequest(all_samples, PROJECTION_REQUEST))
        cohort = session.reader.read(opened, ReadRequest(all_samples)).cohort
    except BigfamError:
        return None
    return read_rows(cohort.packed(""), np.arange(len(cohort.variants)), 0, -(-len(cohort.samples) // 4)).tobytes()


def decode_nothing(
    decoder: bcf.BcfDecoder, data: bytes, batch: VariantRows, notes: object
) -> tuple[np.ndarray, np.ndarray]:
    """Replace a decoder's `read_plain`. It marks no record as decoded, so all of them go to htslib."""
    return np.zeros((len(batch.rows), decoder.n_samples), dtype=np.int8), np.zeros(len(batch.rows), dtype=bool)


def outcome_name(bigfam_calls: bytes | None, library_calls: bytes | None) -> str:
    """Return the outcome of one case, as defined at the top of this file."""
    if not bigfam_calls:
        return "refused"
    if not library_calls:
        return "lenient"
    return "equal" if bigfam_calls == library_calls else "DIFFERENT"


def run_cases(kind: str, seeds: range) -> None:
    """Try one damaged file for each seed. The seed is printed before its outcome, so a crash can be traced to it."""
    (data, start), path = valid_file(kind), f"c.{kind}"
    for name in ("_read_lines", "_read_line", "_read_fixed_width_line"):
        setattr(records, name, getattr(records, name).function)
    with open_session(Resources(threads=1, min_gq=5 if kind in ("vcf", "bcf") else 0), Monitor()) as session:
        for seed in seeds:
            print(seed, end=" ", flush=True)
            Path(path).write_bytes(damaged(data, start, seed))
            bigfam_calls = read_calls(session, path)
            with ExitStack() as stack:
                for decoder in (vcf_text.TextDecoder, bcf.BcfDecoder):
                    stack.enter_context(mock.patch.object(decoder, "read_plain", decode_nothing))
                stack.enter_context(mock.patch.object(bgen_records.BgenDecoder, "_decompressed_block", lambda *_: None))
                stack.enter_context(mock.patch.object(pgen_index.HardCallReader, "read", lambda *_: None))
                library_calls = bigfam_calls and read_calls(session, path)
            print(outcome_name(bigfam_calls, library_calls))


def supervise(kind: str, cases: int) -> bool:
    """Run the cases in a child process, restarting it after each crash. Return whether none showed a fault."""
    outcomes, next_seed, has_no_faults = Counter[str](), 0, True
    while next_seed < cases:
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, os.path.abspath(__file__), "--run", kind, str(next_seed), str(cases)]
            child = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
        for seed, *outcome in map(str.split, child.stdout.splitlines()):
            next_seed, name = int(seed) + 1, outcome[0] if outcome else "CRASHED"
            outcomes[name] += 1
            if name.isupper():
                has_no_faults = False
                print(kind, seed, name, child.returncode, child.stderr[-300:] * (not outcome), flush=True)
        if not child.stdout:
            raise SystemExit(child.stderr)
    print(kind, dict(outcomes), flush=True)
    return has_no_faults


if __name__ == "__main__":
    if sys.argv[1] == "--run":
        run_cases(sys.argv[2], range(int(sys.argv[3]), int(sys.argv[4])))
    else:
        kinds = sys.argv[2:] or ["vcf", "bcf", "bgen", "pgen", "dosages.pgen"]
        sys.exit(not all([supervise(kind, int(sys.argv[1])) for kind in kinds]))
