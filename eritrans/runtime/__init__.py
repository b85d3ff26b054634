"""Threads, memory, scratch files, processes and progress. Private."""
