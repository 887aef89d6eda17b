"""NAME.octreechannels and the like: the `runs` of the channels that a tree's format cannot hold."""

from collections.abc import Iterator
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np

from taichi_svo.core.budget import Budget
from taichi_svo.core.channels import Channel
from taichi_svo.core.chunk import Chunk
from taichi_svo.core.errors import InputError
from taichi_svo.core.runs import RunQueue, Runs
from taichi_svo.formats import npz_archive as archive
from taichi_svo.formats.finding import companion
from taichi_svo.formats.writer import Destination

_ENDING = "channels"  # It follows the tree's own extension.
_FORMAT, _VERSION = "taichi-svo channels", 1
_RUNS_AT_ONCE = 1 << 16


def _members(channel: Channel) -> tuple[str, str]:
    return archive.VALUES + channel.name, archive.LENGTHS + channel.name


class ChannelWriter:
    """A writer of the longest possible runs, so the file does not depend on how chunks were cut."""

    def __init__(self, destination: Destination) -> None:
        self._output, self._layout = destination.output, destination.layout
        self._last = {c: Runs.of_rows(c.filled(0)) for c in self._layout.extra_channels}
        names = (zip(_members(c), runs, strict=True) for c, runs in self._last.items())
        self._columns = archive.Columns(destination.budget, dict(chain.from_iterable(names)))

    def add(self, chunk: Chunk) -> None:
        on_host = chunk.on_host() if self._last else chunk
        for channel, last in self._last.items():
            values, lengths = last.followed_by(Runs.of(on_host, channel)).merged()
            self._keep(channel, Runs(values[:-1], lengths[:-1]))
            self._last[channel] = Runs(values[-1:], lengths[-1:])  # The next chunk may extend it.

    def finish(self) -> int | None:
        """Return the fingerprint for the sidecar, or None if no file is needed."""
        suffix, layout = self._output.path.suffix.lower() + _ENDING, self._layout
        if not self._last:
            self._output.remove(suffix)
            return None
        for channel, last in self._last.items():
            self._keep(channel, last)
        tag = archive.tag_of(_FORMAT, _VERSION, layout.grid, layout.extra_channels)
        return self._columns.write(self._output.create(suffix), tag)

    def _keep(self, channel: Channel, runs: Runs) -> None:
        for name, rows in zip(_members(channel), runs, strict=True):
            self._columns.add(name, rows)


class ChannelReader:
    """A reader of a tree's channel file. It has no channels unless given a fingerprint."""

    def __init__(self, tree: Path, fingerprint: int | None, budget: Budget) -> None:
        self.path, self._budget = companion(tree, tree.suffix.lower() + _ENDING), budget
        self.channels: tuple[Channel, ...] = ()
        if fingerprint is None:
            return
        if not self.path.exists():
            raise InputError(f"{self.path}: missing. Put it beside {tree.name}, or build again.")
        with archive.open_archive(self.path) as opened:
            if archive.fingerprint(opened) != fingerprint:
                raise self._damaged()
        tag, _ = archive.read_tag(self.path, budget, _FORMAT, [_VERSION])
        self.channels = archive.declared_channels(self.path, tag)

    def attached(self, chunks: Iterator[Chunk], max_voxels: int) -> Iterator[Chunk]:
        """Yield all chunks of the tree, with these channels added."""
        for channel in self.channels:
            attach = partial(RunQueue(channel, self._runs(channel)).attached, max_voxels=max_voxels)
            chunks = chain.from_iterable(map(attach, chunks))
        return chunks

    def _runs(self, channel: Channel) -> Iterator[Runs]:
        read = partial(archive.member_rows, self.path, count=_RUNS_AT_ONCE, budget=self._budget)
        for values, lengths in zip(*map(read, _members(channel)), strict=False):
            found = values.dtype, values.shape, lengths.dtype
            if found != (channel.dtype, channel.shape_for(lengths.size), np.uint64):
                break
            yield Runs(values, lengths)
        raise self._damaged()  # Nobody asks for more runs than a sound file has.

    def _damaged(self) -> InputError:
        return InputError(f"{self.path}: is damaged, or belongs to another tree. Build it again.")
