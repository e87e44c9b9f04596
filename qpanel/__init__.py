"""Identified sets for quantile slopes in short panels."""
