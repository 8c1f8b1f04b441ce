"""Numbers, arrays and loops whose operations emit the text of an LLVM function."""
