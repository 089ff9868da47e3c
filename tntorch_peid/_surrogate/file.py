"""A Surrogate's file. docs/formats.md describes the format."""

from __future__ import annotations

import io
import os
import shutil
import uuid
import zlib
from pathlib import Path
from typing import IO, Any

import torch
from torch import Tensor

SURROGATE_FORMAT = 4
KIND = "tntorch_peid.Surrogate"

File = str | os.PathLike[str] | IO[bytes]


def _checksum(*parts: dict[str, Any]) -> int:
    checksum = 0
    for name, value in (item for part in parts for item in part.items()):
        is_tensor = isinstance(value, Tensor)
        checksum = zlib.crc32(repr((name, (value.dtype, [*value.shape]) if is_tensor else value)).encode(), checksum)
        if is_tensor and value.numel():
            checksum = zlib.crc32(value.flatten().view(torch.uint8).numpy().data, checksum)
    return checksum


def _storable(value: Any) -> Any:
    return value.detach().cpu().resolve_conj().clone().contiguous() if isinstance(value, Tensor) else value


def write(path: File, state: dict[str, Tensor], info: dict[str, Any], runs: tuple[Tensor, Tensor] | None) -> None:
    given = {"state": state, "info": info, "runs": {} if runs is None else dict(zip("xy", runs, strict=True))}
    parts = {key: {name: _storable(value) for name, value in part.items()} for key, part in given.items()}
    buffer = io.BytesIO()
    torch.save({"kind": KIND, "format": SURROGATE_FORMAT, **parts, "crc": _checksum(*parts.values())}, buffer)
    try:
        read(io.BytesIO(buffer.getvalue()))
    except ValueError as error:
        raise TypeError("info holds something that only pickle could store. Keep it to plain values.") from error
    if not isinstance(path, str | os.PathLike):
        path.write(buffer.getvalue())
        return
    target = Path(path).expanduser().resolve()
    if target.is_dir() or not target.parent.is_dir():
        raise ValueError(f"path must name a file in a folder that exists, found '{path}'. Correct it.")
    draft = target.with_name(f".{uuid.uuid4().hex}")  # so that a failure leaves an earlier file whole
    try:
        draft.touch()
        if target.exists():
            shutil.copymode(target, draft)  # before the content, which may be private
        draft.write_bytes(buffer.getvalue())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def read(path: File) -> tuple[dict[str, Tensor], dict[str, Any], tuple[Tensor, Tensor] | None]:
    data = Path(path).expanduser().read_bytes() if isinstance(path, str | os.PathLike) else path.read()
    damaged = ValueError(
        f"The file '{path}' is damaged, or is no saved Surrogate. Pass a file that Surrogate.save wrote."
    )
    try:
        content = torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
        kind, version = content["kind"], content["format"]
        newer = kind == KIND and version > SURROGATE_FORMAT
        whole = kind == KIND and version in range(1, SURROGATE_FORMAT + 1)
        runs = content.get("runs", {})  # from format 3 on
        whole = whole and _checksum(content["state"], content["info"], runs) == content["crc"]
    except Exception as error:  # torch's reader raises a dozen kinds
        raise damaged from error
    if newer:
        raise ValueError(
            f"The file '{path}' has format version {version}, newer than this release's {SURROGATE_FORMAT}. "
            "Upgrade tntorch_peid."
        )
    if not whole:
        raise damaged
    return content["state"], content["info"], (runs["x"], runs["y"]) if runs else None
