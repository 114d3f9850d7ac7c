"""Finding m/z values on a long axis without a search."""

import numpy as np

_SLOTS_PER_CHANNEL = 3


class ChannelLookup:
    """A table from the leading bits of an m/z to its channel, which is several times as fast as a binary search.

    The bits of a positive float rise with its logarithm, so the slots are spaced about as an analyser's channels are.
    """

    def __init__(self, mz: np.ndarray) -> None:
        self._mz = mz
        bits = _bits(mz)
        self._first = int(bits[0])
        self._shift = (abs(int(bits[-1]) - self._first) // (_SLOTS_PER_CHANNEL * len(mz))).bit_length()
        self._channels = np.zeros(_SLOTS_PER_CHANNEL * len(mz), np.int32)
        self._channels.put(self._slots(mz), np.arange(len(mz)), mode="clip")

    def _slots(self, mz: np.ndarray) -> np.ndarray:
        return (_bits(mz) - self._first) >> self._shift

    def guess(self, mz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A channel for each m/z, and the indices at which it is wrong, as it is if two channels share a slot."""
        channels = self._channels.take(self._slots(mz), mode="clip")
        return channels, np.flatnonzero(self._mz.take(channels) != mz)

    def find(self, mz: np.ndarray) -> np.ndarray | None:
        """The channel of each m/z, if all of them are on the axis."""
        channels, wrong = self.guess(mz)
        if len(wrong):
            channels[wrong] = np.searchsorted(self._mz, mz[wrong]).clip(max=len(self._mz) - 1)
            if not np.array_equal(self._mz[channels[wrong]], mz[wrong]):
                return None
        return channels


def _bits(mz: np.ndarray) -> np.ndarray:
    return mz.astype(np.float64, copy=False).view(np.int64)
