"""A minimal writer of dm4 files: images with calibrations and tags."""

import struct

import numpy as np


def _entry(name, value):
    if isinstance(value, dict | list):
        kind, body = 20, _group(value)
    else:
        if isinstance(value, str):
            info, data = [20, 4, len(value)], value.encode("utf-16-le")
        elif isinstance(value, np.ndarray):
            info, data = [20, 6, value.size], value.astype("<f4").tobytes()
        elif isinstance(value, int):
            info, data = [5], struct.pack("<I", value)
        else:
            info, data = [7], struct.pack("<d", value)
        kind, body = 21, b"%%%%" + struct.pack(f">{len(info) + 1}q", len(info), *info) + data
    return struct.pack(">bh", kind, len(name)) + name.encode() + struct.pack(">q", len(body)) + body


def _group(items):
    pairs = items.items() if isinstance(items, dict) else [("", item) for item in items]
    return struct.pack(">bbq", isinstance(items, dict), 0, len(items)) + b"".join(_entry(*p) for p in pairs)


def image(name, data, axes, tags=None):
    """axes: (first value, step, unit) for each axis of the array, the slowest first."""
    scales = [
        {"Origin": -first / step, "Scale": float(step), "Units": unit} for first, step, unit in axes[::-1]
    ]
    calibrations = {"Brightness": {"Origin": 0.0, "Scale": 1.0, "Units": "counts"}, "Dimension": scales}
    body = {"Calibrations": calibrations, "Data": data, "DataType": 2, "Dimensions": list(data.shape[::-1])}
    return {"ImageData": body, "ImageTags": tags or {"Note": "made"}, "Name": name}


def write(path, images):
    body = _group({"ImageList": images})
    with open(path, "wb") as file:
        file.write(struct.pack(">iqi", 4, len(body), 1) + body + bytes(8))
