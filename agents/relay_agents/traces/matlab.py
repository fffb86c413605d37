"""The variables of a MATLAB file. scipy reads up to version 7, and h5py version 7.3."""

import struct
import warnings
import zlib
from typing import IO

import numpy as np

from relay_agents.extras import extra
from relay_agents.traces.columns import Columns
from relay_gym.logs import formats

_HEADER, _COMPRESSED = 128, 15
_OBJECT = (
    "it holds a MATLAB table or another object, which only MATLAB can read: save a table T there "
    "with writetable(T, 'log.csv'), or a timetable with writetimetable"
)


def table(raw: IO[bytes]) -> Columns:
    read = _from_hdf5 if formats.start_of(raw, _HEADER)[124:] == b"\0\2IM" else _from_scipy
    variables, has_objects = read(raw)
    return Columns(variables, [_OBJECT] * has_objects)


def _from_scipy(raw: IO[bytes]) -> tuple[object, bool]:
    from scipy.io.matlab import MatlabFunction, MatlabOpaque, MatReadWarning, loadmat

    start, objects = formats.start_of(raw, _HEADER), []

    def plain(value: object) -> object:
        """Without objects, of which scipy gives only the handles."""
        if isinstance(value, MatlabOpaque | MatlabFunction):
            objects.append(value)
            return None
        if isinstance(value, dict):
            return {name: plain(x) for name, x in value.items() if not name.startswith("__")}
        if isinstance(value, np.ndarray) and value.dtype == object:  # a cell array
            return np.frompyfunc(plain, 1, 1)(value)
        return list(map(plain, value)) if isinstance(value, list) else value

    if start.startswith(b"MATLAB"):
        order = "<" if start.endswith(b"IM") else ">"
        formats.require_within(_unpacked_size(raw, order), formats.MAX_BYTES)
    try:
        # To scipy, all objects have the same name.
        with warnings.catch_warnings(action="ignore", category=MatReadWarning):
            found = loadmat(raw, simplify_cells=True)
    except Exception as error:  # scipy raises half a dozen kinds
        raise ValueError(f"the MATLAB file is damaged or cut short ({error})") from None
    return plain(found), bool(objects)


def _unpacked_size(raw: IO[bytes], order: str) -> int:
    """Each variable starts with its kind and its size, and a packed one does so again inside."""
    tag, place, total = struct.Struct(f"{order}II"), _HEADER, 0
    raw.seek(place)
    while len(start := raw.read(1024)) >= tag.size:
        kind, size = tag.unpack_from(start)
        place = raw.seek(place + tag.size + size)
        if kind == _COMPRESSED:
            inside = zlib.decompressobj().decompress(start[tag.size :], tag.size)
            size = tag.unpack(inside.ljust(tag.size, b"\0"))[1]
        total += size
    raw.seek(0)
    return total


def _from_hdf5(raw: IO[bytes]) -> tuple[object, bool]:
    with extra("mat", "a MATLAB file of version 7.3 needs", "h5py"):
        import h5py

    stored, objects = {}, []

    def visit(name: str, item: h5py.HLObject) -> None:
        kind = item.attrs.get("MATLAB_class")
        is_data = isinstance(item, h5py.Dataset) and not item.external and not item.is_virtual
        if "MATLAB_object_decode" in item.attrs and is_data:
            objects.append(name)
        elif is_data and kind not in (b"char", b"cell") and "MATLAB_empty" not in item.attrs:
            numeric = item.dtype.kind in "iuf" or item.dtype.names == ("real", "imag")
            if numeric and item.size > 1 and not name.startswith("#"):
                stored[name.replace("/", ".")] = item

    def values(item: h5py.Dataset) -> object:
        array = item[()].T  # MATLAB stores by columns
        return array["real"] + 1j * array["imag"] if array.dtype.names else array

    try:
        with h5py.File(raw) as file:
            file.visititems(visit)
            formats.require_within(sum(item.nbytes for item in stored.values()), formats.MAX_BYTES)
            return {name: values(item) for name, item in stored.items()}, bool(objects)
    except (OSError, RuntimeError, KeyError) as error:
        raise ValueError(f"the MATLAB file is damaged or cut short ({error})") from None
