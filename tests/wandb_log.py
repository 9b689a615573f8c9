"""Reads what wandb wrote offline."""

import json
import struct
from pathlib import Path

from wandb.proto.wandb_internal_pb2 import Record

BLOCK, HEADER = 32768, 7


def wandb_records(directory):
    """Read back the client's transaction logs, which are in LevelDB's log format."""
    records = []
    for file in sorted(Path(directory).glob("wandb/offline-run-*/*.wandb")):
        content, at, pending = file.read_bytes(), HEADER, b""
        while at + HEADER <= len(content):
            if BLOCK - at % BLOCK < HEADER:
                at += BLOCK - at % BLOCK
                continue
            _, length, kind = struct.unpack_from("<IHB", content, at)
            pending, at = (
                pending + content[at + HEADER : at + HEADER + length],
                at + HEADER + length,
            )
            if kind in (1, 4):  # a whole record, or the last piece of one
                records.append(Record.FromString(pending))
                pending = b""
    return records


def values(items):
    return {item.key or "/".join(item.nested_key): json.loads(item.value_json) for item in items}


def started(directory):
    return [record.run for record in wandb_records(directory) if record.HasField("run")]
