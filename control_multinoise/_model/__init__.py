"""Uncertain systems, their algebra, and the hooks into python-control.

`formulas` keeps transfer functions as they were typed, and `interconnection` has the operators and
`feedback`. It may import `parameters`, `noise`, `_expressions` and the folders below that.
"""
