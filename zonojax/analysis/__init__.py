"""Invariant sets and the smallest detectable and isolable faults."""
