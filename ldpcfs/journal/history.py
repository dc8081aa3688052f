"""Choosing among the histories that the disks hold. Pure functions."""

from collections.abc import Iterable, Mapping, Sequence

from ..format.frames import Anchor, Frame

Frames = Mapping[int, Frame]
"""Frames by digest."""
Sessions = Sequence[tuple[int, int]]
"""Each session of a history in order: the sequence of its first frame, and its number."""


def newest_first(frames: Iterable[Frame]) -> list[Frame]:
    """A later epoch beats a longer journal: its owner saw all that a majority had acknowledged."""
    return sorted(frames, key=lambda frame: (frame.rank, frame.identity.digest), reverse=True)


def chain_to(head: Frame, frames: Frames) -> list[Frame] | None:
    """The frames to replay over `head`'s checkpoint, or None if one of them is missing."""
    chain = [head]
    while chain[-1].sequence > head.checkpoint.start:
        previous = frames.get(chain[-1].previous)
        if previous is None or previous.sequence != chain[-1].sequence - 1:
            return None
        chain.append(previous)
    return chain[::-1]


def has_diverged(sessions: Sessions, last_sequence: int, forced_at: int, theirs: Frame) -> bool:
    """Whether a disk whose newest frame is `theirs` may have acknowledged work that we lack.

    The session that began at `forced_at` had no majority to learn from, so it may have missed any
    frame at all, and not only one that was never acknowledged.
    """
    if not contains(sessions, last_sequence, theirs.anchor):
        return True
    own = Anchor(theirs.session, theirs.sequence)
    return theirs.anchor.sequence < forced_at and not contains(sessions, last_sequence, own)


def contains(sessions: Sessions, last_sequence: int, anchor: Anchor) -> bool:
    """Whether a history includes an acknowledged frame.

    If a disk's anchor is not in the chosen history, the two have diverged. A crash can leave
    frames outside the history too, but never one that a majority acknowledged.
    """
    ends = [first for first, _ in sessions[1:]] + [last_sequence + 1]
    return anchor.sequence == 0 or any(
        session == anchor.session and first <= anchor.sequence < end
        for (first, session), end in zip(sessions, ends, strict=False)
    )
