"""Where the holes are: one (H, W) bool mask for each frame.

`given` combines the masks and boxes that the user gives; read it first. It reads mask paths through
`sources`, single images through `images`, and converts rotated pictures in `orientation`. The `detect`
package finds damage, and the `tracker` package follows outlined objects. `archive` stores masks in the
work directory.
"""
