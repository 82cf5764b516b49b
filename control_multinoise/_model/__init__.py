"""Uncertain systems, their algebra, and all that depends on python-control's internals.

`formulas` keeps transfer functions as they were typed, and `interconnection` has the operators and
`feedback`. It may import `parameters`, `noise`, `_expressions` and the folders below that.
"""
