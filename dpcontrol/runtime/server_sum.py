"""What a server sends to the aggregator, and its form as bytes."""

import hashlib
import struct
from dataclasses import dataclass

import numpy as np

from ..core.noise.integers import Words

_FORMAT = b"dpcsum01"
# The format, then step, server, senders, width, steps (0 for no time axis), and the two digests.
_HEADER = struct.Struct("<8s5Q32s32s")
_CHECKSUM_BYTES = 32


@dataclass(frozen=True, eq=False, repr=False)
class ServerSum:
    """One server's noisy sum. ``bytes(result)`` is a form to send, which the aggregator takes too.

    Attributes
    ----------
    values : ndarray of uint64
        (channel,) or (channel, time). By themselves they look random.
    step : int
        The number of the first step, from 0.
    server : int
        The server's index.
    senders : int
        How many participants were summed.
    ids, design : bytes
        Digests of who they were, and of the mechanism.
    """

    values: Words
    step: int
    server: int
    senders: int
    ids: bytes
    design: bytes

    def __bytes__(self) -> bytes:
        width, steps = (*self.values.shape, 0)[:2]
        header = _HEADER.pack(
            _FORMAT, self.step, self.server, self.senders, width, steps, self.ids, self.design
        )
        body = header + self.values.astype("<u8").tobytes()
        return body + hashlib.sha256(body).digest()

    @classmethod
    def from_bytes(cls, data: bytes) -> "ServerSum":
        """The inverse of ``bytes(result)``. Its checksum catches accidents, not forgery."""
        if not isinstance(data, bytes | bytearray | memoryview):
            raise TypeError(
                f"a server's result must be what its step returned, or bytes() of that, "
                f"got {type(data).__name__}"
            )
        body, checksum = bytes(data)[:-_CHECKSUM_BYTES], bytes(data)[-_CHECKSUM_BYTES:]
        if len(body) > _HEADER.size and hashlib.sha256(body).digest() == checksum:
            form, step, server, senders, width, steps, ids, design = _HEADER.unpack_from(body)
            if form == _FORMAT and len(body) == _HEADER.size + 8 * width * max(steps, 1):
                values = np.frombuffer(body, "<u8", offset=_HEADER.size)
                values = values.reshape((width, steps) if steps else width)
                return cls(values, step, server, senders, ids, design)
        raise ValueError(
            "these bytes are not a server's result, or were cut or damaged; have the server send "
            "the same bytes again"
        )

    def __repr__(self) -> str:
        return f"<ServerSum: server {self.server}, step {self.step}, {self.senders} participants>"
