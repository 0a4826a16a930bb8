"""The slow reference, which shares no numerics with the batched path. Start with loop.py."""
