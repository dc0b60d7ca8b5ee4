"""Read `.pvd` series back."""

import xml.etree.ElementTree as ET

import numpy as np


def read_frames(path):
    """Return each frame's point data by name, and its points as "x", over all ranks' pieces."""
    frames = []
    for entry in ET.parse(path).iter("DataSet"):
        sources = ET.parse(path.with_name(entry.get("file"))).iter("Piece")
        pieces = [_arrays(ET.parse(path.with_name(source.get("Source")))) for source in sources]
        frames.append({name: np.vstack([piece[name] for piece in pieces]) for name in pieces[0]})
    return frames


def _arrays(piece):
    arrays = {array.get("Name"): array for array in piece.findall(".//PointData/DataArray")}
    arrays["x"] = piece.find(".//Points/DataArray")
    return {
        name: np.array((a.text or "").split(), float).reshape(
            -1, int(a.get("NumberOfComponents", 1))
        )
        for name, a in arrays.items()
    }
