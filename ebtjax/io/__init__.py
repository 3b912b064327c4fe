"""Files: tables, results, states, streamed ensembles, and the files of EBTtool."""

from ._ebttool.controls import read_cvf
from ._ebttool.exchange import read_ebttool, write_ebttool
from ._ebttool.outputs import read_out
from ._ebttool.states import read_isf, write_isf
from ._stores.results import load_state, save, save_state
from ._stores.stream import stream
from ._tables.inputs import read_forcing, read_members, read_start
from ._tables.read import read_table
from ._tables.write import write_table

__all__ = [
    "load_state",
    "read_cvf",
    "read_ebttool",
    "read_forcing",
    "read_isf",
    "read_members",
    "read_out",
    "read_start",
    "read_table",
    "save",
    "save_state",
    "stream",
    "write_ebttool",
    "write_isf",
    "write_table",
]
