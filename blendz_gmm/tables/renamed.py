"""A table whose columns are known without a prefix or a suffix."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from blendz_gmm.tables.table import Chunk, RawTable


class RenamedTable(RawTable):
    """A column keeps its whole name if another has its stem."""

    def __init__(self, table: RawTable, prefix: str, suffix: str) -> None:
        super().__init__(None)
        self._table, self._prefix, self._suffix = table, prefix, suffix
        self.name, self.path, self.format, self.n_rows = table.name, table.path, table.format, table.n_rows
        self.location, self.aliases, self.index = table.location, table.aliases, table.index
        self._stored = {name if name in table.index else self.own_name(name): name for name in table.columns}
        self.columns = {name: table.columns[stored] for name, stored in self._stored.items()}

    def alike(self, table: RawTable) -> RenamedTable:
        return RenamedTable(table, self._prefix, self._suffix)

    def own_name(self, name: str) -> str:
        stem = name.removeprefix(self._prefix).removesuffix(self._suffix)
        return stem if stem and stem not in self._table.columns else name

    def stored_name(self, name: str) -> str:
        return self._stored[name]

    def _read(self, names: Sequence[str], start: int, stop: int) -> Chunk:
        values = self._table.read(map(self.stored_name, names), start, stop)
        return {name: values[self._stored[name]] for name in names}

    def keep(self, names: Iterable[str]) -> None:
        super().keep(names)
        self._stored = {name: self._stored[name] for name in self.columns}
        self._table.keep(self._stored.values())
