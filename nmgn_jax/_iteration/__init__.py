"""Iteration layer: the NMGN state machine and the loops that drive it."""
