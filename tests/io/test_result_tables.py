"""The text of the result tables, against Python's own formatting."""

import numpy as np
import pytest

from bigfam.data.cohort import Samples, text_array
from bigfam.io.results import columns
from bigfam.io.results.scores import write_scores


def awkward_numbers():
    """Return numbers of every magnitude, powers of ten, numbers halfway between two roundings, and their neighbours."""
    rng = np.random.default_rng(0)
    halfway = [float(f"{rng.integers(1, 10**digits)}5e{rng.integers(-15, 9)}") for digits in [4, 6, 7] * 300]
    edges = [
        float(f"{mantissa}e{power}") for mantissa in (1, 9.9995, 9.999995, 9.9999995) for power in range(-110, 110)
    ]
    exact = np.concatenate([halfway, edges, np.arange(2000) / 128, [5e-324, 1.7e308]])
    any_bits = rng.integers(0, 0x7FF << 52, 2000).view(np.float64)
    numbers = np.concatenate([exact, np.nextafter(exact, 0), np.nextafter(exact, np.inf), any_bits, [np.inf, np.nan]])
    return np.column_stack([numbers, -numbers])


@pytest.mark.parametrize("number_format", ["%.6g", "%.4g", "%.8f"])
def test_numbers_are_written_as_printf_writes_them(tmp_path, number_format):
    numbers = awkward_numbers()
    columns.write_table(tmp_path / "table", [], [], numbers, number_format)
    expected = [f"{number_format}\t{number_format}" % tuple(row) for row in numbers.tolist()]
    assert (tmp_path / "table").read_text().split("\n") == [line.replace("nan", "NA") for line in [*expected, ""]]


@pytest.mark.parametrize("has_fid", [False, True])
def test_scores_are_written_to_seven_digits_in_both_formats(tmp_path, has_fid):
    scores = awkward_numbers()
    iids, fids = (text_array(f"{letter}{row}" for row in range(len(scores))) for letter in "éf")
    write_scores(tmp_path / "eigenvec", tmp_path / "covar", Samples(iids, fids if has_fid else None), scores)

    def cell(score):
        return f"{score if abs(score) > 1e-90 else 0:.6e}" if np.isfinite(score) else "NA"

    rows = ["IID\tPC1\tPC2", *("\t".join([iid, *map(cell, row)]) for iid, row in zip(iids, scores, strict=True))]
    with_fid = [f"{fid}\t{row}" for fid, row in zip(["FID", *(fids if has_fid else iids)], rows, strict=True)]
    assert (tmp_path / "covar").read_bytes().decode().split("\n") == [*with_fid, ""]
    header, *eigenvec_rows = with_fid if has_fid else rows
    assert (tmp_path / "eigenvec").read_bytes().decode().split("\n") == [f"#{header}", *eigenvec_rows, ""]


def test_columns_of_text_counts_and_reals_stay_aligned(tmp_path):
    table = {
        "text": text_array(["", "two\nlines", "日本"]),
        "count": np.array([0, -1, 123_456_789_000]),
        "real": np.array([0.1, np.nan, 2], dtype=np.float32),
    }
    columns.write_columns(tmp_path / "table", table)
    expected = "text\tcount\treal\n\t0\t0.1\ntwo\nlines\tNA\tNA\n日本\t123456789000\t2\n"
    assert (tmp_path / "table").read_bytes().decode() == expected
    columns.write_columns(tmp_path / "empty", {name: values[:0] for name, values in table.items()})
    assert (tmp_path / "empty").read_text() == "text\tcount\treal\n"
