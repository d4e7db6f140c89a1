"""Counting what a program that XLA has compiled for a GPU would do, from its text.

A kernel's traffic is the size of its operands and results, so caches are ignored. Of an operand
that it only slices, or updates in place, just that part counts.
"""

import math
import re
from collections import Counter
from dataclasses import dataclass, field

_NO_KERNEL = {"parameter", "constant", "bitcast", "tuple", "get-tuple-element", "opt-barrier"}
_NO_KERNEL |= {"add-dependency", "after-all"}
_UPDATE = {"dynamic-update-slice": 1, "scatter": -1}
"""Operations that write in place, and the operand that they write."""

_ARRAY = re.compile(r"\b(?:pred|[fsuc](\d+))\[([\d,]*)\](?:\{(\d+))?")
_HEADER = re.compile(r"(ENTRY )?%(\S+) \(.*\{$")
_LINE = re.compile(r"\s+(?:ROOT )?%(\S+) = (.*?) ([\w\-]+)\((.*?)\)(,.*)?$")


@dataclass
class Instruction:
    name: str
    shape: str
    opcode: str
    operands: list["Instruction"]
    attributes: str
    is_root: bool
    users: list["Instruction"] = field(default_factory=list)

    def arrays(self) -> list[tuple[int, int]]:
        """Return the bytes of each of its results, and the length of its fastest axis."""
        found = []
        for bits, axes, fastest in _ARRAY.findall(self.shape):
            lengths = [int(n) for n in axes.split(",") if n]
            size = int(bits or 8) // 8 * math.prod(lengths)
            found.append((size, lengths[int(fastest)] if fastest else 1))
        return found

    @property
    def size(self) -> int:
        return sum(size for size, _ in self.arrays())

    def bytes_read(self) -> int:
        """Within a fusion: how much of this value is read."""
        total = 0
        for user in self.users:
            is_first = user.operands[0] is self
            if user.opcode == "bitcast":
                total += user.bytes_read()
            elif is_first and user.opcode in ("slice", "dynamic-slice", "gather"):
                total += user.size
            elif not (is_first and user.opcode in _UPDATE):
                return self.size
        return min(total, self.size)

    def bytes_written(self) -> int:
        if self.opcode in ("tuple", "bitcast"):
            return sum(operand.bytes_written() for operand in self.operands)
        return self.operands[_UPDATE[self.opcode]].size if self.opcode in _UPDATE else self.size


@dataclass
class Loop:
    """A loop of unknown length. `counts` are for one pass, without the passes of `inner` loops."""

    counts: Counter
    inner: list["Loop"]


class Compiled:
    def __init__(self, text: str, members: int) -> None:
        self.members, self.computations = members, dict[str, list[Instruction]]()
        known: dict[str, Instruction] = {}
        for line in text.splitlines():
            if header := _HEADER.match(line):
                body = self.computations["" if header[1] else header[2]] = []
                known = {}
            elif self.computations and (parts := _LINE.match(line)):
                name, shape, opcode, operands, attributes = parts.groups("")
                taken = [known[n] for n in re.findall(r"%([\w.\-]+)", operands)]
                is_root = line.lstrip().startswith("ROOT")
                known[name] = Instruction(name, shape, opcode, taken, attributes, is_root)
                body.append(known[name])
                for operand in taken:
                    operand.users.append(known[name])

    def called(self, instruction: Instruction, key: str) -> str:
        return re.search(rf"\b(?:{key})=%([\w.\-]+)", instruction.attributes)[1]

    def traffic(self, kernel: Instruction) -> int:
        if not kernel.opcode.startswith("fusion"):
            return kernel.size + sum(operand.size for operand in kernel.operands)
        body = self.computations[self.called(kernel, "calls")]
        read = sum(i.bytes_read() for i in body if i.opcode == "parameter")
        return read + sum(i.bytes_written() for i in body if i.is_root)

    def walk(self, name: str = "") -> Loop:
        """Count one run of a computation; by default the whole program.

        A loop of known length is multiplied out. Any other, and any branch, makes the host wait.
        """
        counts, inner = Counter[str](), []
        for i in self.computations[name]:
            if i.opcode == "while":
                loop = self.walk(self.called(i, "body"))
                if length := re.search(r'"known_trip_count":\{"n":"(\d+)"', i.attributes):
                    counts.update({key: n * int(length[1]) for key, n in loop.counts.items()})
                    inner += loop.inner
                else:
                    loop.counts += self.walk(self.called(i, "condition")).counts + Counter(waits=1)
                    counts["waits"] += 1
                    inner.append(loop)
            elif i.opcode == "conditional":
                counts["waits"] += 1
            elif i.opcode in ("call", "async-start"):
                call = self.walk(self.called(i, "to_apply|calls"))
                counts, inner = counts + call.counts, inner + call.inner
            elif i.opcode not in _NO_KERNEL and not i.opcode.endswith("-done"):
                moved, (_, fastest) = self.traffic(i), max(i.arrays(), default=(0, 1))
                counts.update(launches=1, bytes=moved, libraries=int(i.opcode == "custom-call"))
                counts["bytes along members"] += moved * (fastest % self.members == 0)
        return Loop(counts, inner)
