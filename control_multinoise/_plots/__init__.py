"""Drawing: what each `.plot()` shows, and how it is put on Matplotlib's axes.

It may import every other folder. Matplotlib is used nowhere else.
"""
