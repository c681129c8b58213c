"""The table that `verbose=True` prints."""

from typing import Any

_COLUMNS = {
    "iteration": "9d",
    "stage": ">11s",
    "rows": "10,d",
    "objective": "14.7g",
    "gap": "8.1e",
    "violation": "9.1e",
    "stationarity": "12.1e",
    "time": "8.3f",
}


class Log:
    """Prints as the solve goes, or not at all."""

    def __init__(self, verbose: bool) -> None:
        self._verbose = verbose
        self._has_header = False

    def line(self, text: str) -> None:
        if self._verbose:
            print(text, flush=True)

    def row(self, entry: dict[str, Any]) -> None:
        if not self._verbose:
            return
        cells = {name: format(entry[name], spec) for name, spec in _COLUMNS.items()}
        if not self._has_header:
            self._has_header = True
            self.line(" ".join(name.rjust(len(cell)) for name, cell in cells.items()))
        self.line(" ".join(cells.values()))
