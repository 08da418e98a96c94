"""All that any release offered must still exist: commands, flags, functions, arguments, variables, keys and files.

tests/surface.py lists these as "facts", one a line, and tests/released.txt holds the facts of all releases so far.
"""

import inspect

import pytest
import surface

import bigfam

RELEASED_FACTS = surface.RELEASED.read_text().splitlines()
# A valid value for each option that does not accept 0.1.
VALID_VALUES = dict.fromkeys(("keep", "remove", "extract", "exclude", "regions", "exclude_regions"), "list") | {
    "max_family_size": 5,
    "chr_set": 26,
    "max_variants": 100,
    "min_dp": None,
    "min_gq": 0,
    "pass_only": False,
    "threads": 1,
    "memory": "9GB",
    "scheduler": None,
    "work_dir": "w",
    "fam": None,
}


@pytest.mark.slow
def test_everything_that_was_released_still_exists(here):
    assert sorted(set(RELEASED_FACTS) - surface.facts()) == []


@pytest.mark.parametrize(
    "name", ["kinship", "pca", "relate", "covariance", "whiten", "compare", "individual_scree", "convert"]
)
def test_every_released_option_is_accepted(name, here):
    """The options in `**options` are listed from type annotations, so check that the function really takes them.

    An option that it did not take would raise a TypeError before the function notices that its input does not exist.
    """
    function = getattr(bigfam, name)
    named_parameters = inspect.signature(function).parameters
    released_arguments = {fact.split()[2] for fact in RELEASED_FACTS if fact.startswith(f"argument {name} ")}
    options = {option: VALID_VALUES.get(option, 0.1) for option in released_arguments - set(named_parameters)}
    assert len(options) >= 5
    store = ["out.zarr"] if "store" in named_parameters else []
    with pytest.raises(bigfam.BigfamError, match=r"absent\.bed does not exist"):
        function("absent.bed", *store, **options)
