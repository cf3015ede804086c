"""Motion estimation between frames.

`blocks` measures flow exactly beside holes; read it first. `completion` continues that flow through them.
`dense` keeps whole-frame flow for the detectors. `registration` fits one affine transform or several
homographies. `background` separates moving objects from the background. `proxy` makes the small copies of
frames on which the last two work.
"""
