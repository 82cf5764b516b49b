"""A loop as a function of its uncertainty: values, gradients, Taylor models and an LFT.

Everything here is arrays, without python-control. It may import `_expressions` and all below it.
"""
