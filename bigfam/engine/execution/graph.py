"""Build a Dask task graph in which each task can have a preferred slot. `runner.py` runs it.

A *slot* is one thread of one worker, numbered from 0. Slots matter only on a cluster. Without them, Dask tends to run
all the tasks that share an input on the one worker that has that input. A `Result` is the tuple of arrays that a task
returns.
"""

import secrets
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bigfam.engine.execution.checkpoints import Result

# A task's name and its number in the graph.
Key = tuple[str, int]
# The results that one task of a reduction combines. Chosen by judgement: more make fewer tasks, but wait in memory.
REDUCTION_WIDTH = 4


@dataclass(frozen=True)
class Constant:
    """A task that returns a fixed value. Given the bare value, Dask would search it for tasks and keys."""

    value: Any

    def __call__(self) -> Any:
        return self.value


def _combine(*results: Result) -> Result:
    """Add the first arrays of two or more results, and concatenate each of their other arrays."""
    terms, *others = zip(*results, strict=True)
    total = terms[0] + terms[1]
    for term in terms[2:]:
        total += term
    return total, *map(np.concatenate, others)


def _combine_and_finish(finish: Callable[[Result], Result], *results: Result) -> Result:
    """Return `finish` of the combination of one or more results."""
    return finish(_combine(*results) if len(results) > 1 else results[0])


def _task_name(function: Any) -> str:
    """Return the name of the function that does a task's work, as Dask estimates the duration of tasks by name.

    A `partial` whose first argument is a function is taken for a wrapper, and is named after that argument.
    """
    if isinstance(function, partial):
        is_wrapper = function.args and callable(function.args[0])
        return _task_name(function.args[0] if is_wrapper else function.func)
    return getattr(function, "__name__", "constant").strip("_")


class Graph:
    """A graph under construction. `tasks` is in Dask's dictionary format, and `slots` has the preferred slots."""

    def __init__(self) -> None:
        self.tasks: dict[Any, Any] = {}
        self.slots: dict[Key, int] = {}
        self._token = secrets.token_hex(8)  # keeps the keys of different graphs distinct on one scheduler

    def add(self, function: Callable[..., Any], *inputs: Any, slot: int | None = None) -> Key:
        """Add a task, and return its key.

        `inputs` are keys, lists of keys or futures. Any other argument must be bound to `function` with `partial`.
        """
        key = (f"{_task_name(function)}-{self._token}", len(self.tasks))
        self.tasks[key] = (function, *inputs)
        if slot is not None:
            self.slots[key] = slot
        return key

    def add_on_same_slot(self, function: Callable[..., Any], first_input: Key, *other_inputs: Any) -> Key:
        """Add a task on the slot that computes its first input, so that this input is not sent to another worker."""
        return self.add(function, first_input, *other_inputs, slot=self.slots.get(first_input))

    def add_constant(self, value: Any, slot: int | None = None) -> Key:
        """Add a value. It passes through the scheduler once, and the workers then copy it from each other."""
        return self.add(Constant(value), slot=slot)

    def add_reduction(self, keys: Sequence[Key], finish: Callable[[Result], Result] | None = None) -> Key:
        """Add a tree of tasks that `_combine` neighbouring results, and return the key of its root.

        The root also applies `finish`, if that is given, to the combined result.
        """
        level = list(keys)
        while len(level) > REDUCTION_WIDTH:
            groups = [level[first : first + REDUCTION_WIDTH] for first in range(0, len(level), REDUCTION_WIDTH)]
            level = [self.add_reduction(group) for group in groups]
        if finish:
            return self.add_on_same_slot(partial(_combine_and_finish, finish), *level)
        return self.add_on_same_slot(_combine, *level) if len(level) > 1 else level[0]
