"""From a call to a checked problem: systems or bare matrices, costs, and simulations.

It may import the public classes of systems, `_model` and all below that.
"""
