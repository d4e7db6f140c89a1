"""Running a sweep's chunks on GPUs: in batches that fit the memory, with one pool for reruns.

A batch is what the devices run at once. It need not be a chunk, which is what one file of a folder
holds: so a folder can be resumed with less memory, or on other hardware.
"""

from collections.abc import Iterator, Sequence

import jax
import numpy as np

from .._errors import ProblemError
from .._runs.machine import free_memory
from .._runs.program import PIVOTS_IN_DOUBT, Program
from .chunks import SHARE_OF_A_GPU, Runner
from .folder import Arrays
from .result import named_leaves
from .slices import NARROWER, narrowest, slices_for

_MOST_BATCHES_HELD = 8
"""After so many the pool is run however small it is, as the batches that wait are not on disk."""

_SHARE_HELD = 0.1
"""Of the host's free memory, for the results of chunks that wait for the pool."""


class PoolingRunner(Runner):
    def chunks(
        self, missing: Sequence[int], size: int, each: int, stated: bool
    ) -> Iterator[tuple[int, Arrays]]:
        """Yield the number and the results of each of these chunks of `size` members.

        `each` members run at a time on a device. Unless that is `stated`, it is a first guess.
        """
        if not missing:
            return
        count, devices, safe = len(self.members), len(self.devices), self.plan.program
        fast = safe.without_fallback
        spans = {k: np.arange(k * size, min((k + 1) * size, count)) for k in missing}
        todo = np.concatenate(list(spans.values()))
        most = -(-len(todo) // devices)
        each = min(each, most) if stated else self._fitted(fast, min(each, most), most)
        held, due = dict[int, Arrays](), {k: len(span) for k, span in spans.items()}

        def deliver(wanted: np.ndarray, arrays: Arrays) -> Iterator[tuple[int, Arrays]]:
            chunk, place = np.divmod(wanted, size)
            for k in np.unique(chunk).tolist():
                own = chunk == k
                if k not in held:
                    held[k] = self.blank(len(spans[k]))
                for name, column in held[k].items():
                    column[place[own]] = arrays[name][own]
                due[k] -= own.sum()
                if not due[k]:
                    yield k, held.pop(k)

        pool, waited = todo[:0], 0
        for first in range(0, len(todo), each * devices):
            wanted = todo[first : first + each * devices]
            arrays = self.unless_refused(wanted, lambda some: self._run(fast, some, each))
            sure = ~np.isin(arrays["status"], PIVOTS_IN_DOUBT) | (fast is safe)
            yield from deliver(wanted[sure], {name: a[sure] for name, a in arrays.items()})
            pool = np.append(pool, wanted[~sure])
            waited += len(pool) > 0
            waiting = sum(a.nbytes for chunk in held.values() for a in chunk.values())
            full = len(pool) * NARROWER >= each * devices or waiting > _SHARE_HELD * free_memory()
            if len(pool) and (full or waited >= _MOST_BATCHES_HELD or wanted[-1] == todo[-1]):
                width = narrowest(-(-len(pool) // devices), each)
                yield from deliver(pool, self._run(safe, pool, self._fitted(safe, width, width)))
                pool, waited = todo[:0], 0

    def _fitted(self, program: Program, each: int, most: int) -> int:
        """Return how many members a device should run at once, from a first guess."""
        slices = slices_for(self.plan, program, self.reduce, self.devices)
        room = SHARE_OF_A_GPU * min(map(free_memory, self.devices))
        while True:
            some = self.members.take(np.zeros(each * len(self.devices), int))
            fit = int(each * room / slices.memory(self.shared, some))
            # Another size is compiled anew, which is not worth a batch less than twice as large.
            if (each == 1 and fit < 1) or (each <= fit and (fit < 2 * each or each == most)):
                return each
            each = most = max(1, min(most, int(0.9 * fit)))

    def _run(self, program: Program, wanted: np.ndarray, each: int) -> Arrays:
        batch, parts = each * len(self.devices), []
        slices = slices_for(self.plan, program, self.reduce, self.devices)
        for first in range(0, len(wanted), batch):
            some = wanted[first : first + batch]
            varied = self.members.take(np.pad(some, (0, batch - len(some)), "edge"))
            try:
                found = slices.run(self.shared, varied, np.arange(batch) < len(some))
                parts.append(jax.device_get(named_leaves(found, "")))
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error):
                    raise
                raise ProblemError(
                    f"sweep: the device ran out of memory with {each} members at a time. Run it "
                    "again with a smaller chunk= (--chunk). A folder keeps what is finished."
                ) from error
        return {n: np.concatenate([part[n] for part in parts])[: len(wanted)] for n in parts[0]}
