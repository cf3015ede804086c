"""Motion estimation between frames.

`dense` computes optical flow for every pixel; read it first. `blocks` measures flow exactly beside holes
and continues it through them. `registration` fits one affine transform or several homographies.
`background` separates moving objects from the background. `proxy` makes the small copies of frames on
which the last two work.
"""
