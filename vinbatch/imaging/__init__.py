"""Image operations shared by motion estimation, the inpainting methods and the detectors.

On the host: `resize` scales images and masks, `regions` handles masks and their rectangles, `warping` moves
images and points, and `poisson` fills and blends smoothly. Read `regions` first. In the backend's memory:
`transfers` brings pictures there and results back, `multigrid` solves Poisson equations, and `seamless` fills
and blends with it.
"""
