"""Training of the network that finds dirt, short scratches and dropouts. Start with `__main__.py`."""
