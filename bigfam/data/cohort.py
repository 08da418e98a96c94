"""The internal form of a cohort: its samples, its variants, and the source from which its genotypes are read.

Every genotype format is opened as a `Cohort`. It holds the same information as the xarray Dataset of the Python
interface, but avoids importing xarray, which would take a fifth of a typical run.

FID and IID are PLINK's family ID and individual (sample) ID. Packed calls are hard genotype calls with 2 bits each, one
row per variant and four samples a byte, as in a .bed file. Text is held in NumPy arrays of `str` objects. Throughout,
`origin` is the name of a file or Dataset, for messages.
"""

import sys
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np

from bigfam.errors import BigfamError
from bigfam.utils.words import first_few

# The codes for the sex that the input states, as in sgkit.
MALE = 1
FEMALE = 2
UNSTATED = -1
_SEX_CODES = dict.fromkeys(("1", "1.0", "M", "MALE"), MALE) | dict.fromkeys(("2", "2.0", "F", "FEMALE"), FEMALE)
# Other spellings of contigs, in upper case and without "CHR", and their normalised names.
_CONTIG_ALIASES = {"M": "MT", "0M": "MT", "0X": "X", "0Y": "Y"}
_HUMAN_CHROMOSOMES = (*map(str, range(1, 23)), "X", "Y")
# The accessions of the human chromosomes, without their version numbers, from NCBI's assembly reports.
_CONTIG_BY_ACCESSION = {
    **{f"NC_{1 + index:06}": name for index, name in enumerate(_HUMAN_CHROMOSOMES)},  # GRCh37 and GRCh38, RefSeq
    **{f"CM{663 + index:06}": name for index, name in enumerate(_HUMAN_CHROMOSOMES)},  # the same, GenBank
    **{f"NC_{60925 + index:06}": name for index, name in enumerate(_HUMAN_CHROMOSOMES)},  # T2T-CHM13, RefSeq
    **{f"CP{68277 - index:06}": name for index, name in enumerate(_HUMAN_CHROMOSOMES[:-1])},  # the same, GenBank
    "CP086569": "Y",
    **dict.fromkeys(("NC_012920", "NC_001807", "J01415", "CP068254"), "MT"),
}
# Stands in for the index of an IID that several samples share.
_DUPLICATE_IID = -2
# A message names at most this many samples, and counts the rest.
_MAX_NAMES_IN_MESSAGE = 5


def text_array(values: Iterable[Any]) -> np.ndarray:
    """Convert values, including bytes and NumPy strings, to a flat object array of `str`."""
    items = values.ravel().tolist() if isinstance(values, np.ndarray) else values
    texts = [item if type(item) is str else item.decode() if isinstance(item, bytes) else str(item) for item in items]
    return np.array(texts, dtype=object)


def factorize(labels: Sequence[Any] | np.ndarray) -> tuple[np.ndarray, list[Any]]:
    """Return an integer code for each label, and the distinct labels in order of first appearance, as pandas does."""
    items = labels.tolist() if isinstance(labels, np.ndarray) else labels
    code_by_label = {label: code for code, label in enumerate(dict.fromkeys(items))}
    return np.fromiter(map(code_by_label.__getitem__, items), dtype=np.int64, count=len(items)), list(code_by_label)


def sex_codes(values: Sequence[Any] | np.ndarray) -> np.ndarray | None:
    """Convert 1/2, M/F or male/female to int8 codes, and all else to `UNSTATED`. Return None if no sex is stated."""
    word_indexes, words = factorize(values.ravel() if isinstance(values, np.ndarray) else values)
    codes = np.array([_SEX_CODES.get(word.upper(), UNSTATED) for word in text_array(words)], dtype=np.int8)
    return codes[word_indexes] if (codes != UNSTATED).any() else None


def contig_key(name: str) -> str:
    """Return the normalised name of a contig, under which `chr1`, `Chr01`, `1` and `NC_000001.11` are equal."""
    key = name.upper().removeprefix("CHR")
    accession, _, version = key.partition(".")
    if accession in _CONTIG_BY_ACCESSION and (version.isdigit() or not version):
        return _CONTIG_BY_ACCESSION[accession]
    return str(int(key)) if key.isascii() and key.isdigit() else _CONTIG_ALIASES.get(key, key)


@dataclass(frozen=True)
class Samples:
    """The samples of a cohort. Each field has shape (samples,), or is None if the input does not have it.

    Attributes:
        iid: Sample IDs. They need be unique only within a family.
        fid: Family IDs.
        father: The IID of each sample's father, or "0" if he is unknown.
        mother: The same for the mother.
        sex: `MALE`, `FEMALE` or `UNSTATED`.
        ungenotyped: The other people that the file of --fam lists, who can link the samples. Their number is their own.
    """

    iid: np.ndarray
    fid: np.ndarray | None = None
    father: np.ndarray | None = None
    mother: np.ndarray | None = None
    sex: np.ndarray | None = None
    ungenotyped: "Samples | None" = None

    def __len__(self) -> int:
        return len(self.iid)

    def take(self, index: np.ndarray) -> Self:
        """Return the samples that an index array or a mask selects."""
        if index.dtype != bool and np.array_equal(index, np.arange(len(self))):
            return self  # with its cached properties
        optional_columns = (self.fid, self.father, self.mother, self.sex)
        fid, father, mother, sex = (None if column is None else column[index] for column in optional_columns)
        return type(self)(self.iid[index], fid, father, mother, sex, self.ungenotyped)

    def followed_by(self, others: Self) -> Self:
        """Join two tables of samples. A pedigree column that only one of them has is unknown in the other."""

        def column(name: str, unknown: object, dtype: type) -> np.ndarray | None:
            parts = [(getattr(samples, name), len(samples)) for samples in (self, others)]
            if all(values is None for values, _ in parts):
                return None
            return np.concatenate([np.full(n, unknown, dtype) if values is None else values for values, n in parts])

        has_families = self.fid is not None or others.fid is not None
        return type(self)(
            iid=np.concatenate([self.iid, others.iid]),
            fid=np.concatenate([self.fid_or_iid, others.fid_or_iid]) if has_families else None,
            father=column("father", "0", object),
            mother=column("mother", "0", object),
            sex=column("sex", UNSTATED, np.int8),
            ungenotyped=self.ungenotyped or others.ungenotyped,
        )

    @cached_property
    def has_unique_iids(self) -> bool:
        """Whether the IID alone identifies each sample."""
        return len(set(self.iid.tolist())) == len(self)

    @property
    def fid_or_iid(self) -> np.ndarray:
        """The FIDs, or the IIDs if there are none, as with plink's `--double-id`."""
        return self.iid if self.fid is None else self.fid

    def name(self, index: int) -> str:
        """Return "FID IID" for one sample, or only its IID if the FID is absent, "0" or the same."""
        iid = self.iid[index]
        return iid if self.fid is None or self.fid[index] in ("0", iid) else f"{self.fid[index]} {iid}"

    @cached_property
    def names(self) -> np.ndarray:
        """The name of each sample in results and warnings: its IID if all IIDs are unique, and otherwise `name`."""
        return self.iid if self.has_unique_iids else text_array(map(self.name, range(len(self))))

    def some_names(self, index: np.ndarray) -> str:
        """Return the names of the first few samples in `index` and a count of the rest, for a message."""
        return first_few(self.names[index].tolist(), _MAX_NAMES_IN_MESSAGE)

    @cached_property
    def sorted_order(self) -> np.ndarray:
        """The indexes that sort the samples by IID and FID.

        Algorithms break ties in this order, so that results do not depend on the order of the input.
        """
        order = list(range(len(self)))
        # Two stable sorts by strings are three times as fast as one by pairs of strings.
        for ids in (self.iid,) if self.has_unique_iids else (self.fid_or_iid, self.iid):
            order.sort(key=ids.tolist().__getitem__)
        return np.array(order, dtype=np.int64)

    def check_distinct(self, origin: str) -> None:
        """Raise if two samples have both the same FID and the same IID."""
        if self.has_unique_iids:
            return
        (fid, iid), count = Counter(zip(self.fid_or_iid, self.iid, strict=True)).most_common(1)[0]
        if count > 1:
            name = iid if self.fid is None else f"{fid} {iid}"
            raise BigfamError(f"{origin}: sample {name!r} appears {count} times. Give each sample its own ID.")

    @cached_property
    def _index_by_iid(self) -> dict[str, int]:
        index_by_iid: dict[str, int] = {}
        for index, iid in enumerate(self.iid):
            index_by_iid[iid] = _DUPLICATE_IID if iid in index_by_iid else index
        return index_by_iid

    @cached_property
    def _index_by_fid_and_iid(self) -> dict[tuple[str, str], int]:
        return {key: index for index, key in enumerate(zip(self.fid_or_iid, self.iid, strict=True))}

    def find(self, fid: str | None, iid: str, origin: str) -> int:
        """Return the index of the sample that the file `origin` calls (`fid`, `iid`), or -1.

        An FID of "0", or one equal to the IID, is a placeholder: tools write those when they have no FID.

        - If one sample has the IID, it matches unless both sides have a real FID and those differ.
        - If several have it, the FID must match. If it does not and is only a placeholder, that is an error.
        - If none has it and the cohort has no FIDs, "FID_IID" is tried, as plink names the samples of a VCF.
        """
        fid = fid or None  # an empty cell means no FID
        index = self._index_by_iid.get(iid, -1)
        if index == _DUPLICATE_IID:
            index = -1 if fid is None else self._index_by_fid_and_iid.get((fid, iid), -1)
            if index < 0 and fid in (None, "0", iid):
                raise BigfamError(
                    f"{origin}: {iid!r} is the ID of samples in several families. Give family IDs as well."
                )
        elif index < 0:
            return self._index_by_iid.get(f"{fid}_{iid}", -1) if self.fid is None and fid is not None else -1
        elif self.fid is not None and fid not in (None, "0", iid) and self.fid[index] not in (fid, "0", iid):
            return -1
        return index


@dataclass(frozen=True)
class Variants:
    """The variants of a cohort. Each field has shape (variants,).

    Attributes:
        contig: The name of the contig, as the input spells it.
        position: The 1-based position in base pairs, or 0 if it is unknown.
        id: The variant's ID, or "." if it has none.
        ref: The reference allele.
        alt: The alternate allele, whose copies a call counts.
    """

    contig: np.ndarray
    position: np.ndarray
    id: np.ndarray
    ref: np.ndarray
    alt: np.ndarray

    def __len__(self) -> int:
        return len(self.position)

    @classmethod
    def of(cls, records: Sequence[Sequence[Any]]) -> Self:
        """Build from (contig, position, ID, ref, alt) records."""
        return cls.from_columns(*(zip(*records, strict=True) if records else [()] * 5))

    @classmethod
    def from_columns(
        cls, contig: Sequence[str], position: Any, name: Sequence[str], ref: Sequence[str], alt: Sequence[str]
    ) -> Self:
        """Build from one sequence for each field. `name` holds the IDs."""
        # Contigs and alleles have few distinct values, so interning them saves a string object for every variant.
        contigs, refs, alts = (np.array(list(map(sys.intern, column)), dtype=object) for column in (contig, ref, alt))
        return cls(contigs, np.array(position, dtype=np.int64), np.array(name, dtype=object), refs, alts)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Concatenate sets of variants."""
        parts = parts or [cls.of([])]
        return cls(*(np.concatenate([getattr(part, column.name) for part in parts]) for column in fields(cls)))

    def take(self, index: np.ndarray | slice) -> Self:
        """Return the variants that an index array, a mask or a slice selects."""
        return type(self)(*(getattr(self, column.name)[index] for column in fields(self)))

    @property
    def is_labelled(self) -> bool:
        """Whether any variant has a position or an ID, by which it could be matched to another cohort's."""
        return bool(self.position.any() or (self.id != ".").any())

    @cached_property
    def contig_codes(self) -> tuple[np.ndarray, list[str]]:
        """An integer code for each variant's contig, and the `contig_key` of each code."""
        name_codes, names = factorize(self.contig)
        key_code_of_name, keys = factorize([contig_key(name) for name in names])
        return key_code_of_name[name_codes], keys

    def genome_order(self) -> np.ndarray:
        """Return the indexes that sort the variants by contig (numbered ones first, by number) and then position."""
        return self._genome_order.copy()

    @cached_property
    def _genome_order(self) -> np.ndarray:
        codes, keys = self.contig_codes
        sorted_codes = sorted(
            range(len(keys)), key=lambda code: (not keys[code].isdigit(), len(keys[code]), keys[code])
        )
        return np.lexsort((self.position, np.argsort(sorted_codes)[codes]))


class Source(Protocol):
    """Packed calls that any thread or Dask worker can read.

    A source is pickled to send it to workers, and hashed for the keys of checkpoints (saved results from which a run
    can resume). Its fields must therefore change whenever its calls do.
    """

    @property
    def n_samples(self) -> int: ...

    def check_unchanged(self) -> None:
        """Raise if the calls have been replaced since the samples and variants were read."""

    def read_into(self, rows: np.ndarray, start: int, stop: int, out: np.ndarray, column: int = 0) -> None:
        """Copy bytes `start:stop` of the variants `rows` into the first rows of `out`, from its column `column` on.

        The bytes are counted within each variant's row, so they hold the samples from 4·start up to 4·stop. `out` is a
        C-contiguous uint8 matrix.
        """


def read_rows(source: Source, rows: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Return bytes `start:stop` of the packed calls of the variants `rows`, as a new uint8 matrix."""
    out = np.empty((len(rows), stop - start), dtype=np.uint8)
    source.read_into(rows, start, stop, out)
    return out


@dataclass(frozen=True)
class RealValues:
    """A matrix of real numbers that a cohort has in place of genotype calls.

    Attributes:
        array: Shape (variants, samples). It may be lazy, such as an array in a Zarr store.
        whitened: Whether the values come from `bigfam whiten`: standardised genotypes, transformed to remove the
            correlation between members of a family. A PCA uses those without standardising them again.
        content: Something that changes when the values do, for the keys of checkpoints. A lazy array needs it, because
            the array object records only where the values are.
        rows: The indexes in `array` of the cohort's variants, or None for all.
        columns: The indexes in `array` of the cohort's samples, or None for all.
    """

    array: Any
    whitened: bool
    content: object = None
    rows: np.ndarray | None = None
    columns: np.ndarray | None = None


@dataclass(frozen=True)
class Cohort:
    """An opened input.

    Attributes:
        origin: The name of the input, for messages.
        source: Where the packed calls are read from, or the real values that the input has instead.
        notes: Counts of what was changed in reading the input, such as calls that were set to missing, by reason.
        chr_set: The species' number of autosomes, if the input or --chr-set states it.
    """

    origin: str
    samples: Samples
    variants: Variants
    source: Source | RealValues
    notes: dict[str, int] = field(default_factory=dict)
    chr_set: int | None = None

    def packed(self, purpose: str) -> Source:
        """Return the source of packed calls. If there are only real values, raise an error that names `purpose`."""
        if isinstance(self.source, RealValues):
            raise BigfamError(f"{self.origin} holds real values, and {purpose} needs genotype calls.")
        return self.source
