"""Reruns the five papers' experiments and writes tools/papers/results."""
