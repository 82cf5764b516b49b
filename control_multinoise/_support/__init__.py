"""What every call needs: checks of input, warnings, progress bars and rounded figures.

It may import `_linalg`.
"""
