"""The kinds of code that a table can hold."""

from __future__ import annotations

from fjlt_torch._index.ivf.codecs.binary import BinaryCodec
from fjlt_torch._index.ivf.codecs.int8 import Int8Codec
from fjlt_torch._index.ivf.codecs.packed import PackedCodec
from fjlt_torch._index.ivf.segment import Codec
from fjlt_torch._index.rows.store import Store


def codec_for(store: Store) -> type[Codec]:
    if store.metric.is_binary:
        return BinaryCodec
    return PackedCodec if store.packing else Int8Codec
