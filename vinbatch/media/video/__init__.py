"""Reading and writing video files.

Read `reader.py` first: it decodes any range of frames, using the header from `probe.py` and the packet index
from `index.py`. To write, `planning.py` chooses an encoder (`codecs.py`) and tests it with a trial file,
`writer.py` encodes and joins segments, and `mux.py` writes the container. `comparison.py` and `tracks.py`
compare an output with its source for `verify`.
"""
