"""Counting what an optimised HLO module asks of a device: launches, waits for the host, bytes, and cipher calls."""

import collections
import math
import re
from typing import NamedTuple

_INSTRUCTION = re.compile(r"\s+(ROOT )?%([\w.-]+) = (\(.*?\)|\S+) ([\w-]+)\((.*?)\)(?:, (.*))?$")
_NO_KERNEL = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier", "copy-done", "after-all")
_PARTIAL_READS = ("slice", "dynamic-slice", "gather")
_ROTATIONS = 20  # in one call of Threefry; each ends in an `or` of two shifts


class Instruction(NamedTuple):
    operation: str
    arrays: list  # (bytes for an entry, entries) of each result
    operands: list
    attributes: str

    @property
    def bytes(self):
        return sum(width * entries for width, entries in self.arrays)

    def calls(self, role):
        return re.search(rf"\b{role}=%([\w.-]+)", self.attributes)[1]


def computations(text):
    """For each, its instructions by name. The result is also under "", and so is the module's entry."""
    found = {}
    for line in text.splitlines():
        if line.endswith("{") and (header := re.match(r"(ENTRY )?%([\w.-]+) ", line)):
            current = found["" if header[1] else header[2]] = {}
        elif parts := _INSTRUCTION.match(line):
            arrays = [
                (int(bits or 8) // 8, math.prod(int(n) for n in shape.split(",") if n))
                for bits, shape in re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", parts[3])
            ]
            current[parts[2]] = Instruction(parts[4], arrays, re.findall(r"%([\w.-]+)", parts[5]), parts[6] or "")
            if parts[1]:
                current[""] = Instruction("tuple", [], [parts[2]], "")
    return found


def _read(kernel, name):
    """Of an array that is only sliced, only the slices count; one that is updated in place is not read."""
    total = 0
    for other, user in kernel.items():
        if name in user.operands and other:
            first = user.operands[0] == name
            if user.operation == "bitcast":
                total += _read(kernel, other)
            elif first and user.operation in _PARTIAL_READS:
                total += user.bytes
            elif not (first and user.operation == "dynamic-update-slice"):
                return kernel[name].bytes
    return min(total, kernel[name].bytes)


def _written(kernel, name):
    x = kernel[name]
    if x.operation in ("tuple", "bitcast"):
        return sum(_written(kernel, operand) for operand in x.operands)
    return kernel[x.operands[1]].bytes if x.operation == "dynamic-update-slice" else x.bytes


def _kernel(kernel):
    reads = sum(_read(kernel, name) for name, x in kernel.items() if x.operation == "parameter")
    shifts = {"shift-left", "shift-right-logical"}
    rotated = sum(
        x.arrays[0][1]
        for x in kernel.values()
        if x.operation == "or" and {kernel[y].operation for y in x.operands} == shifts
    )
    return collections.Counter(launches=1, bytes=reads + _written(kernel, ""), ciphers=rotated / _ROTATIONS)


def count(module, name=""):
    """A loop of unknown length counts once, and so do the dearest of a conditional's branches. Each is a wait."""
    total = collections.Counter()
    for x in module[name].values():
        if x.operation == "fusion":
            total += _kernel(module[x.calls("calls")])
        elif x.operation == "call":
            total += count(module, x.calls("to_apply"))
        elif x.operation == "while":
            known = re.search(r'"known_trip_count":\{"n":"(\d+)"', x.attributes)
            total.update(
                {what: n * int(known[1] if known else 1) for what, n in count(module, x.calls("body")).items()}
            )
            total.update(waits=known is None)
        elif x.operation == "conditional":
            branches = [count(module, branch) for branch in re.findall(r"%([\w.-]+)", x.attributes) if branch in module]
            total += max(branches, key=lambda branch: branch["launches"]) + collections.Counter(waits=1)
        elif x.operation not in _NO_KERNEL:
            total.update(launches=1, bytes=x.bytes + sum(module[name][operand].bytes for operand in x.operands))
    return total
