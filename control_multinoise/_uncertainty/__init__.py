"""Uncertainty sets: the box of real parameters, and the ellipsoid from a log.

Each turns a checked call into a problem for the engines, and their answer into the fields of a
result. It may import `_arguments` and all below it.
"""
