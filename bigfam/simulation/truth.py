"""What is known of a simulated cohort."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Truth:
    """Named columns for the samples, and for related pairs if the model follows them.

    `samples` has population and family, then numbers. `pairs` has samples (pairs, 2), relationship and kinship.
    """

    samples: dict[str, np.ndarray]
    pairs: dict[str, np.ndarray] = field(default_factory=dict)
