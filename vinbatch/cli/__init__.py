"""The command line. `main.py` lists the commands, which parse flags, call `_api` and print.

Heavy libraries are imported inside the commands, so that `--help` is quick.
"""
