"""What acts on what, by exact zeros alone. No unit and no tolerance can change the answer."""

import numpy as np
from jaxtyping import Bool


def reached(
    links: Bool[np.ndarray, "n n"], start: Bool[np.ndarray, " n"]
) -> Bool[np.ndarray, " n"]:
    """The nodes at `start`, and all that they lead to. `links[i, j]` leads from j to i."""
    found = start.copy()
    newest = start
    while newest.any():
        newest = links[:, newest].any(axis=1) & ~found
        found |= newest
    return found


def paths(links: Bool[np.ndarray, "n n"]) -> Bool[np.ndarray, "n n"]:
    """Whether any number of links, or none, leads from j to i."""
    found = links | np.eye(len(links), dtype=bool)
    for _ in range(len(links).bit_length()):
        found = found @ found.astype(np.float32) > 0
    return found
