"""The kernel table: plain NumPy versions that define what every backend must compute."""
