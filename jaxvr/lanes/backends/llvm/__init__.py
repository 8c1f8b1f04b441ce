"""The native back end: a function of one lane, compiled from its jaxpr to a vector loop on the CPU's threads.

``native_sum`` writes a sum over lanes as such a function, and ``compiler`` takes it through the four folders:

- ``passes/`` simplifies the jaxpr, and flattens it to a graph of operations.
- ``rules/`` has a rule for each operation, which says how an entry of its result is computed.
- ``codegen/`` is the language that the rules are written in: numbers, arrays and loops that emit LLVM's instructions.
- ``runtime/`` turns the instructions into machine code, and calls it from Python or from a compiled JAX program.

Whatever cannot be compiled or run raises ``errors.Unsupported``, and the sum then takes the portable back end.
"""
