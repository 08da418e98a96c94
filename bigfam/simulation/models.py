"""Start the simulation that a design asks for."""

from collections.abc import Callable

from bigfam.io.stream import Stream
from bigfam.simulation.design import Design
from bigfam.simulation.genotypes import simulate_stream
from bigfam.simulation.people import draw_people
from bigfam.simulation.realistic.cohort import RealisticCohort
from bigfam.simulation.truth import Truth


def start_simulation(design: Design, threads: int) -> tuple[Stream, Callable[[], Truth]]:
    """Return the genotypes, and a function that gives their truth once they have all been read."""
    if design.model == "realistic":
        cohort = RealisticCohort(design)
        return cohort.stream(threads), cohort.truth
    people = draw_people(design)
    return simulate_stream(design, people, threads), lambda: Truth(people.truth())
