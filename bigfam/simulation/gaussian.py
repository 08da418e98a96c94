"""The paper's idealised simulation: normal values, with siblings correlated 0.5."""

import numpy as np

from bigfam.cohort import Cohort, RealValues, Variants
from bigfam.errors import BigfamError
from bigfam.simulation.design import Design, People


def gaussian_cohort(design: Design, people: People, separation: float) -> Cohort:
    """Each stratum's mean at each variant is normal with SD `separation`; the noise has SD 1."""
    if not all(kind.startswith("sibs") for kind in design.families):
        raise BigfamError("The Gaussian simulation has sibships only. Use kinds such as sibs2, or bigfam.simulate.")
    rng, p = np.random.default_rng([design.seed, 3]), design.n_variants
    family, population = people.family[people.sampled], people.population[people.sampled]
    values = rng.standard_normal((p, len(family)), dtype=np.float32)
    shared = rng.standard_normal((p, family.max() + 1), dtype=np.float32)
    values[:, family > 0] = (values[:, family > 0] + shared[:, family[family > 0]]) * 0.5**0.5
    values += (separation * rng.standard_normal((p, design.n_populations), dtype=np.float32))[:, population]
    variants = Variants.of([("1", number, f"v{number}", ".", ".") for number in range(1, p + 1)])
    return Cohort("the Gaussian simulation", people.samples(), variants, RealValues(values, whitened=False))
