"""Individual-specific allele frequencies from a reference panel, for `bigfam relate --panel`.

The panel is a PCA of other samples, with the loadings L (variants × components). A new sample's standardised genotypes
x = (g − mean)·weight have the scores u = Lᵀx, and their least-squares fit on the loadings is L(LᵀL)⁻¹u. So its allele
frequencies are

    μ = (mean + L(LᵀL)⁻¹u / weight) / 2.

That is the regression of PC-Relate (Conomos et al. 2016), with the panel's samples as the training samples: their
scores are orthonormal, and L(LᵀL)⁻¹ holds the coefficients of their genotypes on them. So the correction for the
sampling error of μ applies as it does to any sample outside the training set (`pcrelate.SmallSampleCorrection`).

Only the components that the panel recommends as ancestry are used. The scores are not corrected for shrinkage, because
the loadings hold the same noise that causes it.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from bigfam.data.model import Model
from bigfam.engine.matrix.standardised import PackedMatrix
from bigfam.relatives.kinship.pcrelate import Frequencies


@dataclass(frozen=True)
class PanelFrequencies:
    """The allele frequencies of some samples, by their projection on a panel.

    Attributes
    ----------
    frequencies
        Those of the samples, none of which is a training sample.
    panel_basis
        The rows of `frequencies.basis` that the panel's own samples would have. They show its range of ancestry.
    facts
        What the run's summary says about the panel.
    """

    frequencies: Frequencies
    panel_basis: np.ndarray
    facts: dict[str, Any]

    @classmethod
    def of(
        cls, model: Model, model_rows: np.ndarray, matrix: PackedMatrix, scores: np.ndarray, facts: dict[str, Any]
    ) -> Self:
        """Compute the frequencies from the samples' `scores` on all the model's components.

        `matrix` has their calls at the model's variants `model_rows`, with the model's means and weights. Where the
        calls count the other allele, its mean is that allele's and its weight is negative.
        """
        components = np.array(model.recommended, dtype=int) - 1
        loadings, intercept = model["variant_loading"][:, components], model.summary.n_fitted**-0.5
        coefficients = loadings[model_rows] @ np.linalg.inv(loadings.T @ loadings) / matrix.weight[:, None]
        slopes = np.column_stack([matrix.mean / intercept, coefficients]) / 2

        def basis_of(some_scores: np.ndarray) -> np.ndarray:
            return np.column_stack([np.full(len(some_scores), intercept), some_scores[:, components]])

        frequencies = Frequencies(matrix.calls, np.zeros(len(scores), dtype=bool), basis_of(scores), slopes)
        return cls(frequencies, basis_of(model["sample_score"][model.in_fit]), facts)
