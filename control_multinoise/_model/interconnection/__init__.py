"""Block diagrams: `+ - * /`, `feedback`, `append`, `lft` and named signals, with nothing lost.

It may import `formulas`, `uncertain_model` and what lies below `_model`.
"""
