"""Batching layer: chunks, threads and progress."""
