"""Plain data and small utilities that every other package uses.

Start with `item.py`: an `Item` is one source with its settings, and `manifest.py` reads many of them from a
file. `plan.py` has the documents stored in a work directory, and `workdir.py` says where each one is.
"""
