"""Parse the data lines of a VCF (VCF 4.5 specification, section 1.6), for the decoding loop in `vcf_records`.

A line is *plain* if GT (or LGT, below) is its first FORMAT key, and each call is missing or has one or two alleles of
one digit. The compiled kernel `read_gt` decodes plain lines, and applies --min-dp and --min-gq to them. Any other line
goes to htslib. The *window* is the buffer that slides over the file's uncompressed bytes, and the *range* is the part
of the file that one task decodes. The decoder's `rules` are options such as --min-dp, --min-gq and --pass-only.

A line's *address* is a row of eight integers, in which offsets count from the start of the window's bytes:

    0, 1   the offsets at which the samples' columns start and end
    2      the kind of its FORMAT: one of `_GT_ONLY`, `_GT_FIRST`, `_LGT_FIRST` and `_NOT_PLAIN`
    3, 4   the indexes of DP and GQ among its FORMAT keys; 0 for a key that is absent or has no minimum
    5      the offset at which the line starts
    6      INFO/END if the line is a gVCF reference block, else 0
    7      0 if --pass-only drops the line, else 1

Hail writes LGT ("local GT") in place of GT. It numbers the alleles within each sample, whose LA field lists their
numbers in the record. The reference is 0 in both, so LGT can be read as GT when all alternates are counted together.
"""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from bigfam.data.cohort import Variants
from bigfam.io.genotypes.decoding import calling
from bigfam.io.genotypes.decoding.alleles import NO_ALTERNATE
from bigfam.io.genotypes.decoding.inputs import VariantRows
from bigfam.io.genotypes.decoding.variant_request import VariantCounts, VariantPicker
from bigfam.io.genotypes.formats.bgzf import ByteRange, Window
from bigfam.io.genotypes.formats.vcf_header import PLACEHOLDER_CONTIG
from bigfam.io.genotypes.formats.vcf_records import DAMAGED_ON_X_OR_Y, RecordDecoder
from bigfam.io.genotypes.formats.vcf_skipping import LineSkipper
from bigfam.io.tables.text import MAX_VARIANT_LINE
from bigfam.kernels import vcf_lines
from bigfam.kernels.records import read_gt

# The nine columns before the samples (sections 1.6.1 and 1.6.2). Up to 18 digits fit in an int64.
_FIXED_COLUMNS = re.compile(
    rb"([^\t#][^\t]*\t\d{1,18}\t[^\t]*\t[^\t]*\t[^\t]*)"  # group 1: CHROM, POS, ID, REF and ALT
    rb"\t[^\t]*"  # QUAL
    rb"\t([^\t]*)"  # group 2: FILTER
    rb"\t[^\t]*"  # INFO
    rb"\t([^\t]*)\t?"  # group 3: FORMAT
)
_INFO_END = re.compile(rb"[\t;]END=(\d{1,18})[\t;]")
# How group 1 above ends in a gVCF reference block (section 5.5).
_REFERENCE_BLOCK_ALTS = tuple(f"\t{alt}".encode() for alt in NO_ALTERNATE)
# A phasing mark before a call's first allele, as in "|0|1", which VCF 4.4 introduced.
_LEADING_PHASE_MARK = re.compile(rb"(?:^|(?<=\t))[/|]")
_NON_WHITESPACE = re.compile(rb"\S")

# The columns of an address that are used by name. The first five go to `read_gt`.
_SAMPLES_START, _SAMPLES_END, _FORMAT_KIND, _LINE_START = 0, 1, 2, 5
_ADDRESS_COLUMNS = 8
# The kinds of FORMAT, as `read_gt` takes them. `_GT_FIRST` means that other keys follow GT.
_NOT_PLAIN = -1  # the first key is neither GT nor LGT
_GT_ONLY = 0
_GT_FIRST = 1
_LGT_FIRST = 2


def _format_keys(format_column: bytes) -> list[bytes]:
    """Return the keys of a FORMAT column, with LGT renamed to GT unless there is a GT too."""
    keys = format_column.split(b":")
    return keys if b"GT" in keys else [b"GT" if key == b"LGT" else key for key in keys]


@lru_cache(maxsize=256)  # a file has only a few distinct FORMAT columns
def _describe_format(format_column: bytes, keys_with_minimum: tuple[str, ...]) -> tuple[int, ...]:
    """Return columns 2 to 4 of an address: the kind of FORMAT, and the indexes of DP and GQ in it."""
    keys = _format_keys(format_column)
    if keys[0] != b"GT":
        kind = _NOT_PLAIN
    elif format_column.startswith(b"LGT"):
        kind = _LGT_FIRST
    else:
        kind = _GT_FIRST if len(keys) > 1 else _GT_ONLY
    dp_index, gq_index = (
        keys.index(key.encode()) if key in keys_with_minimum and key.encode() in keys else 0 for key in ("DP", "GQ")
    )
    return kind, dp_index, gq_index


def _local_to_global_alleles(sample_column: bytes, lgt_index: int, la_index: int) -> bytes:
    """Rewrite one sample's LGT with the record's allele numbers, given the indexes of LGT and LA among its fields."""
    fields = sample_column.split(b":")
    if max(lgt_index, la_index) < len(fields):
        global_numbers = {b"%d" % local: number for local, number in enumerate(fields[la_index].split(b","))}
        global_numbers[b"0"] = b"0"
        fields[lgt_index] = re.sub(rb"\d+", lambda local: global_numbers.get(local[0], b"."), fields[lgt_index])
    return b":".join(fields)


@dataclass(frozen=True)
class TextDecoder(RecordDecoder):
    """The decoder for a VCF. Its fields and its methods without a docstring are described in `RecordDecoder`."""

    def _raise_for_bad_line(self, line: bytes) -> None:
        """Raise an error that says why a line does not match `_FIXED_COLUMNS`, and advises what to do."""
        columns, excerpt = line.split(b"\t", 9), line[:40].decode(errors="replace")
        if line.startswith(b"#"):
            raise self.damage_error(
                f"the header line {excerpt!r} is among the variants", "If files were joined by cat, give each of them."
            )
        if len(columns) > 9 and columns[0]:
            raise self.damage_error(f"the position in the line {excerpt!r} is not a whole number")
        raise self.damage_error(
            f"the line {excerpt!r} lacks columns", "They must be separated by tabs; correct it, or copy it again."
        )

    def _skip_or_refuse(self, line: bytes, is_complete: bool, picker: VariantPicker) -> None:
        """Deal with a line that does not match `_FIXED_COLUMNS`: skip it if only the check of sex would use it.

        A line without a newline is refused in any case, since the file was cut short and more may be lost.
        """
        contig, tab, _ = line[:100].partition(b"\t")
        on_contig = Variants.of([(contig.decode(errors="replace"), 0, ".", ".", ".")])
        if not (tab and is_complete and picker.request.is_only_for_sex_check(on_contig)[0]):
            self._raise_for_bad_line(line)
        picker.counts.notes[DAMAGED_ON_X_OR_Y] += self.n_samples

    def _parse_lines(
        self, data: bytes, line_bounds: list[tuple[int, int]], picker: VariantPicker
    ) -> tuple[Variants, np.ndarray]:
        """Return the variants and the addresses of the lines at the given (start, end) offsets, skipping blank ones."""
        label_texts, addresses, keys_with_minimum = [], [], tuple(self.rules.minimum_values)
        for start, end in line_bounds:
            if (match := _FIXED_COLUMNS.match(data, start, end)) is None:
                if _NON_WHITESPACE.search(data, start, end):
                    self._skip_or_refuse(data[start:end], b"\n" in data[end - 1 : end + 1], picker)
                continue
            while data[end - 1] in b"\r\t ":
                end -= 1
            label_texts.append(match[1])
            passes_filter = not self.rules.pass_only or match[2] in (b"PASS", b".")
            info_end = match[1].endswith(_REFERENCE_BLOCK_ALTS) and _INFO_END.search(data, match.end(2), match.start(3))
            block_end = int(info_end[1]) if info_end else 0
            format_description = _describe_format(match[3], keys_with_minimum)
            addresses.append((match.end(), end, *format_description, start, block_end, passes_filter))
        try:
            # Decoding and splitting all labels at once is faster than line by line. Each line has five.
            cells = b"\t".join(label_texts).decode().split("\t") if label_texts else []
        except UnicodeDecodeError:
            raise self.damage_error("a variant's name is not UTF-8 text") from None
        ids, refs, alts = ([cell or "." for cell in cells[column::5]] for column in (2, 3, 4))
        variants = Variants.from_columns(cells[::5], list(map(int, cells[1::5])), ids, refs, alts)
        return variants, np.array(addresses, dtype=np.int64).reshape(-1, _ADDRESS_COLUMNS)

    def _line_bounds(
        self, window: Window, start: int, file_has_more: bool, skipper: LineSkipper | None, counts: VariantCounts
    ) -> tuple[list[tuple[int, int]], int]:
        """Return the (start, end) offsets of the lines to parse, from `start` on, and the offset after the last line.

        The lines are those of the window that are complete and belong to its range.
        """
        data = window.data
        stop = data.rfind(b"\n") + 1 if file_has_more else len(data)
        if not window.is_in_range(stop):  # then end with the line in which the range ends
            last_start = int(window.range_end) - (not window.is_in_range(int(window.range_end)))
            stop = min(data.find(b"\n", last_start) + 1 or stop, stop) if last_start >= start else start
        if skipper:
            lines = skipper.needed_lines(data, vcf_lines.index_lines(data, start, stop), counts)
            return lines[:, [vcf_lines.START, vcf_lines.END]].tolist(), max(start, stop)
        bounds = []
        while start < stop:  # `find` is faster than the kernel on the long lines of a large cohort
            end = data.find(b"\n", start)
            bounds.append((start, stop if end < 0 else end))
            start = bounds[-1][1] + 1
        return bounds, start

    def records(
        self, window: Window, byte_range: ByteRange, picker: VariantPicker
    ) -> Iterator[tuple[Variants, np.ndarray]]:
        # If the range may begin inside a line, the bytes up to the first newline belong to the previous range.
        is_inside_line, skipper = not byte_range.begins_at_record, LineSkipper.of(picker.request)
        line_start, file_has_more = 0, True
        while file_has_more and window.is_in_range(line_start):
            file_has_more = window.advance(line_start)  # drops the bytes before `line_start`, and reads more
            line_start = window.data.find(b"\n") + 1 if is_inside_line else 0
            line_bounds: list[tuple[int, int]] = []
            is_inside_line = is_inside_line and not line_start
            if not is_inside_line:
                line_bounds, line_start = self._line_bounds(window, line_start, file_has_more, skipper, picker.counts)
            # Without this check, a damaged file with no newline would be read into memory whole.
            if file_has_more and not line_start and (len(window.data) > MAX_VARIANT_LINE or b"\0" in window.data):
                raise self.damage_error("a line has no end")
            yield self._parse_lines(window.data, line_bounds, picker)

    def may_have_len_field(self, data: bytes, addresses: np.ndarray) -> bool:
        return any(data.find(b":LEN", *span) >= 0 for span in addresses[:, [_LINE_START, _SAMPLES_START]].tolist())

    def reference_block_lengths(self, data: bytes, address: list[int]) -> list[int] | None:
        samples_start, samples_end = address[_SAMPLES_START], address[_SAMPLES_END]
        format_end = samples_start - 1
        format_start = data.rfind(b"\t", address[_LINE_START], format_end) + 1
        keys = data[format_start:format_end].split(b":")
        if b"LEN" not in keys:
            return None
        len_index = keys.index(b"LEN")
        sample_columns = data[samples_start:samples_end].split(b"\t")
        # A sample may omit its last fields, and then has b"".
        len_texts = (b"".join(column.split(b":")[len_index : len_index + 1]) for column in sample_columns)
        return [int(text) if text.isdigit() and len(text) < 18 else 0 for text in len_texts]  # to rule out overflow

    def read_plain(self, data: bytes, batch: VariantRows, notes: Counter[str]) -> tuple[np.ndarray, np.ndarray]:
        min_dp, min_gq = (self.rules.minimum_values.get(key, 0) for key in ("DP", "GQ"))
        # `batch.data` has an address for each row of calls to be made. A line with several alternates may give several.
        kernel_lines = np.column_stack([batch.data[:, :5], batch.counted_alleles])
        # `counted_alleles` is the number of the one alternate that a row counts, or 0 for all alternates together.
        # To count a single alternate from LGT takes each sample's LA, which the kernel does not read.
        needs_local_alleles = (kernel_lines[:, _FORMAT_KIND] == _LGT_FIRST) & (batch.counted_alleles > 0)
        kernel_lines[needs_local_alleles, _FORMAT_KIND] = _NOT_PLAIN
        calls, n_low_quality, n_haploid = read_gt(data, kernel_lines, self.n_samples, min_dp, min_gq)
        is_plain = n_low_quality >= 0  # the kernel gives -1 for a line that it cannot decode
        notes[calling.LOW_QUALITY] += int(n_low_quality[is_plain].sum())
        notes[calling.HAPLOID] += int(n_haploid[is_plain].sum())
        return calls, is_plain

    def record_for_htslib(self, data: bytes, address: list[int], site: str) -> bytes:
        """Return a line with only its alleles, FORMAT and samples, to suit the minimal header of `vcf_header`."""
        line = data[address[_LINE_START] : address[_SAMPLES_END]]
        if (n_sample_columns := line.count(b"\t") - 8) != self.n_samples:
            raise self.damage_error(
                f"the variant at {site} has {max(n_sample_columns, 0):,} of {self.n_samples:,} samples' columns"
            )
        if b"\0" in line:
            raise self.damage_error(f"the variant at {site} holds binary data")
        _, _, _, ref, alt, _, _, _, format_column, samples_text = line.split(b"\t", 9)
        keys = _format_keys(format_column)
        gt_index = keys.index(b"GT") if b"GT" in keys else 0
        if gt_index and all(column.count(b":") < gt_index for column in samples_text.split(b"\t")):
            raise self.damage_error(f"the variant at {site} lists GT after other keys, and no sample has it")
        samples_text = _LEADING_PHASE_MARK.sub(b"", samples_text)  # older versions of htslib refuse the mark
        has_lgt = keys != format_column.split(b":")
        if has_lgt and b"LA" in keys:
            la_index = keys.index(b"LA")
            samples_text = b"\t".join(
                _local_to_global_alleles(column, gt_index, la_index) for column in samples_text.split(b"\t")
            )
        columns = [PLACEHOLDER_CONTIG, b"1", b".", ref, alt, b".", b".", b".", b":".join(keys), samples_text]
        return b"\t".join(columns) + b"\n"
