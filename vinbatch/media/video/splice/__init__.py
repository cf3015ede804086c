"""Keeping a long-GOP source's own packets, and encoding only the GOPs that a repair touches.

Segments store their repairs as `patches`. `gops` works out which runs of frames must then be encoded,
`splicers` makes new packets fit between the source's, and `target` encodes each run and joins all. `planning`
decides whether that is possible. Read `target` first.
"""
