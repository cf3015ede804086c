"""Reading and writing image sequences.

Read `reader.py` first: it finds the files of a sequence and decodes them. `writer.py` writes a sequence,
where possible by patching the repaired samples into copies of the source's files. Each file format has one
module with the three functions of `image.ImageFormat`: `check`, `decode` and `patch`.
"""
