"""Columns that all bear one suffix, as after a cross-match, or one prefix, as in some archives."""

from __future__ import annotations

import re
from collections import Counter

from blendz_gmm.catalogue.discovery.columns import Columns
from blendz_gmm.catalogue.discovery.id_and_redshift import IDS
from blendz_gmm.catalogue.presets import recognised_preset
from blendz_gmm.tables.renamed import RenamedTable
from blendz_gmm.tables.table import RawTable

#: A cross-match's suffix is a catalogue's name, which has at most this many words.
_MOST_WORDS = 5


def without_affix(table: RawTable) -> RawTable:
    """The table under its survey's own names, if an affix hides them or its ids."""
    columns = Columns(table)
    measured = [name for name in columns.errors if name not in columns.error_columns]
    if any(recognised_preset(name, columns) for name in measured):
        return table
    counts = Counter(affix for name in measured for affix in _affixes(name))
    for (prefix, suffix), count in counts.most_common(20):
        bare = RenamedTable(table, prefix, suffix)
        stems = [bare.own_name(name) for name in measured if bare.own_name(name) != name]
        # Where the same stems come with another affix, that tells bands, or two catalogues, apart.
        rivals = (name for name in measured if bare.own_name(name) == name)
        if (
            count < 2
            or len(stems) < count
            or any(name.startswith(f"{stem}_") for name in rivals for stem in stems)
        ):
            continue
        known = sum(recognised_preset(stem, bare.columns) is not None for stem in stems) > 1
        if known or (suffix and not columns.first(IDS) and Columns(bare).first(IDS)):
            return bare
    return table


def _affixes(name: str) -> list[tuple[str, str]]:
    cuts = [match.start() for match in re.finditer("_", name)]
    found = [*(("", name[cut:]) for cut in cuts[-_MOST_WORDS:]), *((name[: cut + 1], "") for cut in cuts[:1])]
    return [affix for affix in found if not re.fullmatch("_?(flux|mag)_?", "".join(affix), re.IGNORECASE)]
