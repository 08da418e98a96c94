"""Set up the resources of one job (one run of a command), and release them when it ends.

`open_session` turns the options --threads, --memory, --work-dir and --scheduler into a `Session`, which every stage of
the job then receives. Its reader also takes --fam and the options that turn dosages and VCF records into hard calls.

*Checkpoints* are intermediate results that are saved under --work-dir, so that an interrupted job can resume.
"""

import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

from bigfam.engine.execution import resources
from bigfam.engine.execution.blas import blas_threads
from bigfam.engine.execution.checkpoints import Checkpoints
from bigfam.engine.execution.cluster import wait_for_worker
from bigfam.engine.execution.runner import Runner
from bigfam.engine.reading.reader import Reader
from bigfam.errors import BigfamError
from bigfam.io.genotypes.decoding.calling import CallingRules
from bigfam.io.places import writable_folder
from bigfam.io.tables.sources import reading_context
from bigfam.options import Resources
from bigfam.utils.progress import Monitor, PartMonitor

# Seconds to wait for a Dask scheduler to answer. Chosen by judgement: a wrong address should fail soon.
_CONNECT_TIMEOUT_SECONDS = 10


@dataclass(frozen=True)
class Session:
    """The resources of one job: a `runner` that runs its tasks, and a `reader` that opens its genotype inputs."""

    runner: Runner
    reader: Reader

    @property
    def monitor(self) -> Monitor:
        """The receiver of the job's progress and warnings."""
        return self.runner.monitor

    def for_part(self, prefix: str, with_checkpoints: bool = True) -> "Session":
        """Return a session for part of the job, such as one group of samples, whose warnings start with `prefix`."""
        checkpoints = self.runner.checkpoints if with_checkpoints else None
        runner = replace(self.runner, monitor=PartMonitor(self.monitor, prefix), checkpoints=checkpoints)
        return Session(runner, replace(self.reader, runner=runner))


def _dask_client(address: str | None, stack: ExitStack, monitor: Monitor) -> Any:
    """Return a client of the scheduler at `address`, or else the user's active client, or None to run locally."""
    if address is None and "distributed" not in sys.modules:  # no client can be active, and the import is slow
        return None
    import distributed

    if address is None:
        try:
            client = distributed.default_client()
        except ValueError:
            return None
    else:
        try:
            client = distributed.Client(address, timeout=_CONNECT_TIMEOUT_SECONDS, set_as_default=False)
            stack.enter_context(client)
        except (OSError, ValueError) as error:
            raise BigfamError(f"No Dask scheduler answers at {address} ({error}). Check the address.") from None
    if not client.nthreads():
        with monitor.bar("waiting for a worker", None, "workers"):
            wait_for_worker(client, monitor)
    # Dask warns of arrays inside a graph. bigfam puts them there on purpose: scattered data is lost if a worker dies.
    stack.enter_context(warnings.catch_warnings())
    warnings.filterwarnings("ignore", "Sending large graph")
    return client


@contextmanager
def open_session(options: Resources, monitor: Monitor) -> Iterator[Session]:
    """Yield the session of one job. Its checkpoints are removed if the job succeeds, and kept for a rerun if not."""
    threads = resources.allowed_threads() if options.threads is None else options.threads
    memory = resources.allowed_memory() if options.memory is None else resources.parse_memory(options.memory)
    work_folder = None if options.work_dir is None else writable_folder(options.work_dir)
    checkpoints = Checkpoints(work_folder / "checkpoints") if work_folder else None
    with ExitStack() as stack:
        # Dask's tasks use all the threads, and idle BLAS threads would busy-wait beside them.
        stack.enter_context(blas_threads(1))
        stack.enter_context(reading_context(monitor))  # the readers of text files then warn through `monitor`
        runner = Runner(threads, memory, monitor, checkpoints, _dask_client(options.scheduler, stack, monitor))
        # Copies of inputs, decoded to 2 bits a call, are kept here for later runs. With None they are temporary.
        packed_folder = work_folder and work_folder / "packed"
        calling_rules = CallingRules(options.hard_call_threshold, options.min_dp, options.min_gq, options.pass_only)
        yield Session(runner, Reader(runner, packed_folder, calling_rules, options.fam, options.absent_is_reference))
    if checkpoints:
        checkpoints.clear()
