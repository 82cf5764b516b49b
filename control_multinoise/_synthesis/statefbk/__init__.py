"""Robust state feedback: the paper's Riccati designs, and those that go past them.

It may import `minimax`, `_analysis` and all below that.
"""
