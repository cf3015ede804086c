"""Optical flow, flow completion and registration."""
