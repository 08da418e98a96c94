"""VCF and BCF, through cyvcf2."""

import os
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from bigfam.cohort import Samples, Variants, text_array
from bigfam.errors import BigfamError
from bigfam.io import stream
from bigfam.io.genotypes import calling
from bigfam.io.tables import text
from bigfam.kernels.layout import pack

_BGZF_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")
NO_GENOTYPES = "variants without GT, DS or GP, set to missing"
UNFINISHED = "last line without a line break: check that the VCF is not cut short"


def _check_complete(path: Path, notes: Counter[str]) -> None:
    """htslib only warns when a bgzipped file ends at a block boundary, and says nothing of a plain one."""
    with open(path, "rb") as file:
        head = file.read(16)
        file.seek(max(path.stat().st_size - len(_BGZF_END), 0))
        tail = file.read()
    if head[:4] == _BGZF_END[:4] and head[12:14] == b"BC" and tail != _BGZF_END:
        raise BigfamError(f"{path} lacks bgzip's end-of-file mark, so it is cut short. Copy it again.")
    notes[UNFINISHED] += head.startswith(b"##") and not tail.endswith(b"\n")


def _as_htslib_wants(path: Path, stack: ExitStack) -> Path:
    """Return the file, or a tidied copy of one that an editor has saved its own way."""
    head = next(text.read_bytes(path), b"")
    untidy = b"\r" in head or b"\n\n" in head or not head.startswith(b"##fileformat=VCF")
    if head.startswith(b"BCF") or not untidy:
        return path
    copy = Path(stack.enter_context(tempfile.TemporaryDirectory()), "tidied.vcf")
    with open(copy, "w", encoding="utf-8", newline="\n") as out:
        for count, (_, line) in enumerate(text.read_lines(path)):
            if count == 0 and not line.startswith("##fileformat=VCF"):
                raise BigfamError(f"{path} does not start with ##fileformat=VCF, as a VCF must. Check the file.")
            out.write(line + "\n")
    return copy


@contextmanager
def _explained(path: Path, where: list[str]) -> Iterator[None]:
    """Turn htslib's complaints, which it prints itself, into one error."""
    sys.stderr.flush()
    with tempfile.TemporaryFile() as log:
        saved = os.dup(2)
        os.dup2(log.fileno(), 2)
        failure = None
        try:
            yield
        except (BigfamError, MemoryError):
            raise
        except Exception as error:  # cyvcf2 raises bare Exception
            failure = str(error)
        finally:
            os.dup2(saved, 2)
            os.close(saved)
        log.seek(0)
        lines = log.read().decode(errors="replace").splitlines(keepends=True)
        said = [line.rstrip() for line in lines if line.startswith("[E::")]
        # Pass on what other threads wrote meanwhile, such as a progress bar.
        os.write(2, "".join(line for line in lines if not line.startswith(("[E::", "[W::"))).encode())
        if said or failure:
            cause = said[0].split("] ", 1)[-1] if said else failure
            raise BigfamError(
                f"{path} cannot be read as VCF or BCF {where[0]}: {cause}. "
                "Its columns must be separated by tabs; correct it, or copy it again."
            )


def _calls(record: Any, n_samples: int, threshold: float, notes: Counter[str]) -> np.ndarray:
    keys = record.FORMAT
    if "GT" in keys:
        # The last column is the phase, which does not matter here.
        return calling.allele_calls(np.asfortranarray(record.genotype.array()[:, :-1]), notes)
    if "DS" in keys:
        return calling.hard_calls(record.format("DS").sum(axis=1), threshold, notes)
    if "GP" in keys and (chances := record.format("GP")).shape[1] == 3:
        return calling.hard_calls(chances[:, 1] + 2 * chances[:, 2], threshold, notes)
    notes[NO_GENOTYPES] += 1
    return np.full(n_samples, -1, dtype=np.int8)


def _batches(
    path: Path, reader: Any, threshold: float, notes: Counter[str], stack: ExitStack
) -> Iterator[tuple[Variants, np.ndarray]]:
    n_samples, total, where = len(reader.samples), 0, ["at its first variant"]
    copies = np.empty((stream.batch_rows(n_samples), n_samples), dtype=np.int8)
    with stack:
        while True:
            records = []
            with _explained(path, where):
                for row, record in zip(copies, reader, strict=False):
                    row[:] = _calls(record, n_samples, threshold, notes)
                    alt = calling.alternate(record.ALT, notes)
                    records.append((record.CHROM, record.start + 1, record.ID or ".", record.REF, alt))
                    where[0] = f"after the variant at {record.CHROM}:{record.start + 1}"
            if not records:
                break
            total += len(records)
            yield Variants.of(records), pack(copies[: len(records)])
    if total and notes[NO_GENOTYPES] == total:
        raise BigfamError(f"{path} has no genotypes: no variant has GT, DS or GP. Use the file with the calls.")


def stream_vcf(path: Path, threshold: float) -> stream.Stream:
    try:
        import cyvcf2
    except ImportError:
        raise BigfamError(f"Reading {path} needs cyvcf2, which Windows lacks. Convert it to bed first.") from None
    notes: Counter[str] = Counter()
    _check_complete(path, notes)
    with ExitStack() as stack:
        readable = _as_htslib_wants(path, stack)
        with _explained(path, ["in its header"]):
            reader = cyvcf2.VCF(str(readable.resolve()))
            names = reader.samples
        stack.callback(reader.close)
        if not names:
            raise BigfamError(f"{path} has no samples, and so no genotypes. Use the file with the calls.")
        batches = _batches(path, reader, threshold, notes, stack.pop_all())
        return stream.Stream(Samples(text_array(names)), batches, None, notes)
