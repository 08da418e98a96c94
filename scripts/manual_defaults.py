"""An extension that mkdocs.yml loads, so that the manual shows each default as its value and not as a private name.

The manual's reference is made by Griffe, which reads the source and would show `n_components=Fitting.n_components`.
"""

import inspect
from typing import Any

import griffe

import bigfam


class DefaultValues(griffe.Extension):
    """Replaces the defaults of the public functions by their values."""

    def on_function_instance(self, *, func: griffe.Function, **_: Any) -> None:
        if func.path.startswith("bigfam.api.") and func.name in bigfam.__all__:
            for name, parameter in inspect.signature(getattr(bigfam, func.name)).parameters.items():
                if parameter.default is not parameter.empty:
                    func.parameters[name].default = repr(parameter.default)
