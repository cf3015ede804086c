"""Image operations shared by motion estimation, the inpainting methods and the detectors.

Nothing here knows about video or frames. `resize` scales images and masks, `regions` handles masks and
their rectangles, `warping` moves images and points, and `poisson` fills and blends smoothly. Read
`regions` first.
"""
