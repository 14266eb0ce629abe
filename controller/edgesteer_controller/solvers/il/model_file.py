"""Model files: safetensors, which hold only numbers and text, with a format version and a checksum."""

import functools
import hashlib
import os
from pathlib import Path
from typing import Annotated

import msgspec
import numpy as np
import safetensors
import safetensors.numpy

from edgesteer_common.errors import UserError
from edgesteer_controller.solvers.il.graph import Features
from edgesteer_controller.solvers.il.network import RoleModel, Shape

FORMAT_VERSION = 1
MAX_MODEL_BYTES = 64 * 2**20
MAX_WIDTH = 256
MAX_LAYERS = 16
SHIPPED = Path(__file__).with_name("shipped.safetensors")
_KEY = "edgesteer.roles"
_REMAKE = "Copy it again, or make a new one with `edgesteer train`."


class _ModelHeader(msgspec.Struct):
    version: Annotated[int, msgspec.Meta(ge=1)]


class _Header(_ModelHeader):
    width: Annotated[int, msgspec.Meta(ge=1, le=MAX_WIDTH)]
    layers: Annotated[int, msgspec.Meta(ge=1, le=MAX_LAYERS)]
    sites: Annotated[int, msgspec.Meta(ge=1)] | None
    sha256: str


def save_model(model: RoleModel, path: Path) -> None:
    """Replace `path` in one step, so that a running controller never reads half a model."""
    shape = model.shape
    header = _Header(FORMAT_VERSION, shape.width, shape.layers, shape.sites, _checksum(model.weights))
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        draft.write_bytes(safetensors.numpy.save(model.weights, {_KEY: msgspec.json.encode(header).decode()}))
        draft.replace(path)
    except OSError as error:
        if draft.exists():
            draft.unlink()
        raise UserError(f"{path}: cannot write the model: {error.strerror}. Choose another path.") from None


def load_model(path: Path) -> RoleModel:
    """The model in `path`, which is read again only when the file changes."""
    try:
        status = path.stat()
        if not path.is_file() or status.st_size > MAX_MODEL_BYTES:
            raise UserError(f"{path}: a model is one file of at most {MAX_MODEL_BYTES >> 20} MiB. Check the path.")
        return _read(path, (status.st_ino, status.st_mtime_ns, status.st_size))
    except OSError as error:
        cause = error.strerror or error
        raise UserError(f"{path}: cannot read the model: {cause}. Check the path and its permissions.") from None


@functools.lru_cache(maxsize=8)
def _read(path: Path, _stamp: tuple[int, int, int]) -> RoleModel:
    try:
        with safetensors.safe_open(path, "numpy") as file:
            header = _header(path, (file.metadata() or {}).get(_KEY))
            weights = {name: file.get_tensor(name) for name in list(file.keys())}
    except (safetensors.SafetensorError, msgspec.DecodeError, RecursionError, TypeError) as error:
        raise UserError(f"{path}: the file is damaged, or is not a model ({error}). {_REMAKE}") from None
    shape = Shape(header.width, header.layers, header.sites)
    fits = {name: weight.shape for name, weight in weights.items()} == shape.tensors()
    sound = all(weight.dtype == np.float32 and np.isfinite(weight).all() for weight in weights.values())
    if not (fits and sound and _checksum(weights) == header.sha256):
        raise UserError(f"{path}: the file is damaged: its weights do not match its header. {_REMAKE}")
    return RoleModel(shape, weights)


def _header(path: Path, text: str | None) -> _Header:
    if text is None:
        raise UserError(f"{path}: this is not an edgesteer model. Make one with `edgesteer train`.")
    if (version := msgspec.json.decode(text, type=_ModelHeader).version) > FORMAT_VERSION:
        raise UserError(
            f"{path}: version = {version}: this release reads models up to version {FORMAT_VERSION}. "
            "Upgrade edgesteer, or train the model again with this release."
        )
    return msgspec.json.decode(text, type=_Header)


def _checksum(weights: dict[str, Features]) -> str:
    return hashlib.sha256(b"".join(weights[name].tobytes() for name in sorted(weights))).hexdigest()
