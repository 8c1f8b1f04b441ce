"""Scalar replacement: a lane's small arrays are split into their entries, and its short loops are unrolled.

Under ``vmap`` each entry is then a vector of its own, and XLA fuses all of them into one kernel. A stacked array would
send them through memory. Derivative rules are dropped, so any derivative must have been taken before.
"""
