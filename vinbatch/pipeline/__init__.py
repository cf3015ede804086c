"""The stages of one item: open, find cuts, plan, repair, stitch, verify."""
