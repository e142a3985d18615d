"""Each branch's complex gain at a symbol, from the peaks of the symbols around it."""

import numpy as np

_MEMORIES = np.array([1.0, 0.92, 0.8, 0.55, 0.25])  # from one symbol to the next: from a still path to a fast one
_HANDICAPS = np.array([0.0, 2.0, 4.0, 6.0, 8.0])  # log odds against each, so that noise alone does not pick a short one
_REACH = 64  # symbols


class BranchGains:
    """No symbol has a say in its own gain, or a wrong decision would vouch for itself."""

    def __init__(self, branches: int) -> None:
        self._peaks = np.zeros((0, branches), complex)
        self._precisions = np.zeros((0, branches, branches), complex)
        self._misses = np.zeros((0, len(_MEMORIES)))

    @property
    def memory(self) -> int:
        """Return which length of memory has foretold the peaks best. 0 is a still path."""
        return int((self._misses.sum(axis=0) + _HANDICAPS).argmin())

    def keep(self, count: int) -> None:
        """Make room for this many symbols, and forget any later ones."""
        for name in ("_peaks", "_precisions", "_misses"):
            kept = getattr(self, name)[:count]
            setattr(self, name, np.concatenate([kept, np.zeros((count - len(kept), *kept.shape[1:]), kept.dtype)]))

    def note(self, i: int, peaks: np.ndarray, precision: np.ndarray) -> None:
        """`precision` is the inverse of their covariance, times the chance that this symbol's bin is right."""
        self._peaks[i], self._precisions[i] = peaks, precision

    def guesses(self, i: int) -> np.ndarray:
        """Return the gains that each length of memory foretells, with the shape (memory, branch)."""
        near = slice(max(i - _REACH, 0), min(i + _REACH, len(self._peaks)))
        apart, precisions = np.abs(np.arange(near.start, near.stop) - i), self._precisions[near]
        shares, size = _MEMORIES[:, None] ** apart * (apart > 0), precisions.shape[1]
        total = (shares @ precisions.reshape(len(apart), -1)).reshape(-1, size, size) + 1e-9 * np.eye(size)
        pulls = shares @ (precisions @ self._peaks[near, :, None])[..., 0]
        return np.linalg.solve(total, pulls[..., None])[..., 0]

    def judge(self, i: int, guesses: np.ndarray) -> None:
        errors = guesses - self._peaks[i]
        self._misses[i] = np.vecdot(errors, errors @ self._precisions[i].T).real
