import re

import jax
import jax.numpy as jnp
import llvmlite.binding as llvm
import numpy as np
import pytest

from jaxvr.lanes.backends.llvm.compiler import compile_kernel
from jaxvr.lanes.backends.llvm.runtime import machine, threads
from tests.lanes.backends.llvm.support import natively


def test_subnormal_numbers_are_zero_in_a_kernel(bits):
    tiny = np.finfo(f"float{bits}").tiny

    def uses(x):
        return x > 0, x * 8, jnp.where(x > 0, x * jnp.log(x), 0), (x + 2 * tiny) / 8

    for result in natively(uses, np.array([tiny / 4, 0], tiny.dtype)):
        np.testing.assert_array_equal(result, 0)


def test_a_kernel_leaves_its_threads_mode_as_it_was(monkeypatch):
    monkeypatch.setattr(threads, "share", lambda work, num_threads, stop: work())
    natively(jnp.exp, np.float32([1]))
    assert np.finfo(np.float32).tiny / np.float32(4) > 0


def test_code_for_arm_sets_the_mode_before_any_arithmetic_and_restores_it():
    """This runs on any processor, since it only reads the assembly language."""
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        target = llvm.Target.from_triple("aarch64-unknown-linux-gnu")
    except RuntimeError:
        pytest.skip("this LLVM has no target for Arm")
    closed = jax.make_jaxpr(lambda row, j, first, x: x * x + j / x)(*np.int32([0, 0, 0]), np.float32(2))
    text = compile_kernel(closed).function.module_text(machine.Processor("generic", "", 16, machine._ARM_FLUSH_MODE))
    assembly = target.create_target_machine(opt=2).emit_assembly(llvm.parse_assembly(text))
    entry, _, _ = re.split(r"msr\s+FPCR", assembly)
    assert "#0x1000000" in entry
    assert "fdiv" in assembly
    assert not re.search(r"\bf(mul|div|add|mla)\b", entry)
