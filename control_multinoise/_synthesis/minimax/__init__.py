"""The one optimizer: it minimizes a worst case over a working set of plants.

It knows neither gains nor controllers. It may import `_analysis` and all below that.
"""
