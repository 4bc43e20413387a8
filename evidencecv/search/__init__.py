"""Pilots, modes, and the ladder that finds a proposal."""
