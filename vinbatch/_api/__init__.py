"""The functions that `vinbatch` exports, which the command line also calls.

Start with `running.py`. `request.py` turns a caller's arguments into items and options.
"""
