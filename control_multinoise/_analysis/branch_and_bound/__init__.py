"""Branch and bound over the box of parameters, and the search for a plant that ends it.

It knows no certificate by name. It may import `_family` and all below it.
"""
