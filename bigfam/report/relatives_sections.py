"""The content of the report sections on relatives, the pedigree, sex and unusual samples.

The reports of `pca` and of `relate` share these sections. Each asks a question, and gives a short answer and a table
of the samples or pairs concerned. assets/relatives_sections.html lays them out. A `Model` is the arrays and the summary
of the run; docs/formats.md lists the arrays.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from bigfam.data.model import Model
from bigfam.data.relationships import DUPLICATE
from bigfam.identity.pedigree_check import CONFIRMED, VERDICTS
from bigfam.identity.sample_checks import INBRED, OK
from bigfam.report import wording
from bigfam.utils.words import plural

# Display limits, chosen by judgement to keep a section readable. The run's .tsv files have all the rows.
_MAX_TABLE_ROWS = 100
_MAX_CHILDREN_WITH_MENDEL_ERRORS = 5

_NOT_CHECKED = "Not checked."

# For each column title, a function from the index of a sample or pair to the text of its cell.
Columns = dict[str, Callable[[int], str]]


@dataclass(frozen=True)
class Table:
    """A table of a report, as text. The default is an empty table, which is not shown."""

    titles: Sequence[str] = ()
    # The rows that are shown, which are the first of `n_rows_in_all`.
    rows: Sequence[Sequence[str]] = ()
    n_rows_in_all: int = 0
    # This many columns at the start hold text and are aligned left. The others hold numbers.
    n_text_columns: int = 0


@dataclass(frozen=True, kw_only=True)
class RelativesSections:
    """The short answer and the tables of each of the four sections."""

    # Relatives: the pairs by degree, and a table of duplicates and identical twins.
    related_answer: str
    has_related_pairs: bool
    duplicates: Table

    # The pedigree: a sentence for each possible sample swap, the pairs that the genotypes do not confirm, and the
    # children with the highest rates of Mendel errors.
    pedigree_answer: str
    swap_texts: list[str]
    pedigree_conflicts: Table
    mendel_errors: Table

    # Sex: the samples whose inferred sex is not as stated, or is unclear.
    sex_answer: str
    sex_conflicts: Table

    # Unusual samples: those that are too heterozygous, are inbred, or have implausibly many relatives.
    sample_checks_answer: str
    flagged_samples: Table


def _format_number(value: float, format_spec: str = "z.3f") -> str:
    return "NA" if np.isnan(value) else format(value, format_spec)


def _table(indexes: np.ndarray, text_columns: Columns, number_columns: Columns) -> Table:
    """Build a table with one row for each of the samples or pairs in `indexes`, formatting only those shown."""
    columns = text_columns | number_columns
    rows = [[cell_text(index) for cell_text in columns.values()] for index in indexes[:_MAX_TABLE_ROWS].tolist()]
    return Table(list(columns), rows, len(indexes), len(text_columns))


def _pair_name_columns(model: Model, pairs_array: str) -> Columns:
    """Return two columns with the names of the samples in a (pairs, 2) array of the model."""
    names, (first, second) = model.sample_names, model[pairs_array].T
    return {"Sample": lambda pair: names[first[pair]], "and sample": lambda pair: names[second[pair]]}


def _duplicates_table(model: Model) -> Table:
    """List the pairs of duplicates or identical twins."""
    pairs = np.flatnonzero(model.relationships == DUPLICATE)
    kinship_column = {"Kinship": lambda pair: _format_number(model["pair_kinship"][pair])}
    return _table(pairs, _pair_name_columns(model, "pair_sample"), kinship_column)


def _pedigree_conflicts_table(model: Model) -> Table:
    """List the pairs whose kinship does not confirm the pedigree, with the contradicted pairs first.

    "Stated" is a pair's relationship by the pedigree, and "Observed" that by its genotypes.
    """
    if "pedigree_sample" not in model:
        return _kinship_conflicts_table(model)
    # VERDICTS is in order of severity, and ends with CONFIRMED.
    severity_rank = np.array([VERDICTS.index(name) for name in model["pedigree_verdict"]], dtype=int)
    n_unconfirmed = np.count_nonzero(model["pedigree_verdict"] != CONFIRMED)
    pairs = np.argsort(severity_rank, kind="stable")[:n_unconfirmed]
    text_columns = _pair_name_columns(model, "pedigree_sample")
    for name in ("verdict", "stated", "observed"):
        text_columns[name.capitalize()] = model[f"pedigree_{name}"].__getitem__
    return _table(pairs, text_columns, {"Kinship": lambda pair: _format_number(model["pedigree_kinship"][pair])})


def _kinship_conflicts_table(model: Model) -> Table:
    """List the expected and measured kinship of conflicting pairs.

    This is for old models: it is all that the releases up to commit 75381c3 stored of the pedigree check. The present
    verdicts, such as "contradicted", cannot be derived from it.
    """
    if "conflict_sample" not in model:
        return Table()
    kinship_columns = {
        "Expected kinship": lambda pair: _format_number(model["conflict_expected"][pair]),
        "Measured": lambda pair: _format_number(model["conflict_observed"][pair]),
    }
    pairs = np.arange(len(model["conflict_sample"]))
    return _table(pairs, _pair_name_columns(model, "conflict_sample"), kinship_columns)


def _mendel_errors_table(model: Model) -> Table:
    """List the children with the highest rates of Mendel errors, per variant called in the child and a parent."""
    if "sample_mendel_rate" not in model:
        return Table()
    errors, rate = model["sample_mendel_errors"], model["sample_mendel_rate"]
    n_children = min(_MAX_CHILDREN_WITH_MENDEL_ERRORS, int(np.count_nonzero(errors > 0)))
    children = np.argsort(-np.nan_to_num(rate), kind="stable")[:n_children]
    number_columns = {
        "Errors": lambda child: f"{errors[child]:,}",
        "Rate": lambda child: _format_number(rate[child], ".2%"),
    }
    return _table(children, {"Child": model.sample_names.__getitem__}, number_columns)


def sex_differs_from_stated(model: Model) -> np.ndarray:
    """Return a mask of the samples whose stated and inferred sex are both known, and differ."""
    stated_sex, inferred_sex = model["sample_stated_sex"], model["sample_inferred_sex"]
    return (stated_sex != inferred_sex) & (stated_sex != "NA") & (inferred_sex != "NA")


def _sex_conflicts_table(model: Model) -> Table:
    """List the samples whose sex is not as stated, and then those whose sex is unclear.

    The latter are left out if sex could not be inferred for the cohort at all, and so is the existing cohort
    with which `relate --against` compares new samples (`is_new` is False).

    Column X is the sample's heterozygous calls on X over the number expected with two X chromosomes: near 0 for males
    and 1 for females. Column Y is its call rate on Y.
    """
    sex = model.summary.sex
    if sex is None:
        return Table()
    is_unclear = (model["sample_inferred_sex"] == "NA") & model.is_new & (not sex.reason_not_inferred)
    samples = np.concatenate([np.flatnonzero(sex_differs_from_stated(model)), np.flatnonzero(is_unclear)])
    text_columns: Columns = {
        "Sample": model.sample_names.__getitem__,
        "Stated": model["sample_stated_sex"].__getitem__,
        "Inferred": model["sample_inferred_sex"].__getitem__,
    }
    if sex.aneuploidies:
        text_columns["Likely"] = model["sample_sex_aneuploidy"].__getitem__
    number_columns = {"X": lambda sample: _format_number(model["sample_x_heterozygosity"][sample], ".2f")}
    if sex.n_y_variants:
        number_columns["Y"] = lambda sample: _format_number(model["sample_y_call_rate"][sample], ".2f")
    return _table(samples, text_columns, number_columns)


def _flagged_samples_table(model: Model) -> Table | None:
    """List the samples flagged as too heterozygous, with many relatives, or inbred. Return None if none was checked.

    Inbred samples come last, because the other flags are signs of contamination and matter more. Heterozygosity is
    the ratio of a sample's heterozygous calls to the number that its ancestry predicts. The number of relatives is −1
    for a sample that was compared with no other.
    """
    if "sample_check" not in model or (model["sample_check"] == "NA").all():
        return None
    outcome, n_relatives = model["sample_check"], model["sample_n_relatives"]
    samples = np.flatnonzero((outcome != OK) & (outcome != "NA"))
    samples = samples[np.argsort(outcome[samples] == INBRED, kind="stable")]
    text_columns: Columns = {
        "Sample": model.sample_names.__getitem__,
        "Check": lambda sample: outcome[sample].replace("_", " "),
    }
    number_columns = {
        "Heterozygosity": lambda sample: _format_number(model["sample_heterozygosity"][sample], ".2f"),
        "Inbreeding": lambda sample: _format_number(model["sample_inbreeding"][sample], ".2f"),
        "Relatives": lambda sample: "NA" if n_relatives[sample] < 0 else f"{n_relatives[sample]:,}",
    }
    return _table(samples, text_columns, number_columns)


def relatives_sections(model: Model) -> RelativesSections:
    """Return the content of the four sections for the result of `pca` or `relate`."""
    summary = model.summary
    pedigree_conflicts, flagged_samples = _pedigree_conflicts_table(model), _flagged_samples_table(model)
    # The lines of the terminal's summary, as sentences.
    answers = {title: f"{text[0].upper()}{text[1:]}." for title, text in wording.identity_lines(summary)}
    if "Pedigree" not in answers and "conflict_sample" in model:
        answers["Pedigree"] = f"{plural(pedigree_conflicts.n_rows_in_all, 'pair')} not as stated."
    if flagged_samples is not None:
        n_flagged = flagged_samples.n_rows_in_all
        answers["Checks"] = f"{plural(n_flagged, 'sample')}." if n_flagged else "No."
    swaps = summary.pedigree.swaps if summary.pedigree else []
    return RelativesSections(
        related_answer=f"{wording.related_pairs_text(summary)}.",
        has_related_pairs=len(model["pair_sample"]) > 0,
        duplicates=_duplicates_table(model),
        pedigree_answer=answers.get("Pedigree", _NOT_CHECKED),
        swap_texts=[wording.swap_text(swap) for swap in swaps[:_MAX_TABLE_ROWS]],
        pedigree_conflicts=pedigree_conflicts,
        mendel_errors=_mendel_errors_table(model),
        sex_answer=answers.get("Sex", _NOT_CHECKED),
        sex_conflicts=_sex_conflicts_table(model),
        sample_checks_answer=answers.get("Checks", _NOT_CHECKED),
        flagged_samples=flagged_samples or Table(),
    )
